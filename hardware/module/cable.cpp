#include <cmath>
#include <deque>
#include <random>

#include "air.hpp"

namespace {

constexpr int64_t STEP_SAMPLES = 512;

class Cable : public Air {
public:
    Cable(double gainDb, double noiseDbfs, int64_t delaySamples)
        : gain_(std::pow(10.0, gainDb / 20)),
          delay_(delaySamples),
          noise_(0, std::pow(10.0, noiseDbfs / 20) / std::sqrt(2.0)) {}

    bool receive(Samples &samples, long) override {
        samples = {time_, 1, std::vector<Sample>(STEP_SAMPLES), false};
        for (Sample &value : samples.values) {
            value = {noise_(random_), noise_(random_)};
            if (!onTheWay_.empty()) {
                value += onTheWay_.front();
                onTheWay_.pop_front();
            }
        }
        time_ += STEP_SAMPLES;
        return true;
    }

    void transmit(const Samples &burst) override {
        const int64_t first = burst.time + delay_ - time_;
        if (first < 0) return;
        onTheWay_.resize(std::max<size_t>(onTheWay_.size(), first + burst.count()));
        for (int64_t n = 0; n < burst.count(); n++) onTheWay_[first + n] += gain_ * burst.values[n];
    }

    int64_t lead() const override { return STEP_SAMPLES; }
    int64_t step() const override { return STEP_SAMPLES; }

private:
    const float gain_;
    const int64_t delay_;
    std::mt19937 random_;
    std::normal_distribution<float> noise_;
    std::deque<Sample> onTheWay_;
    int64_t time_ = 0;
};

}  // namespace

std::unique_ptr<Air> makeCable(double gainDb, double noiseDbfs, int64_t delaySamples) {
    return std::make_unique<Cable>(gainDb, noiseDbfs, delaySamples);
}

// A cable from the radio's transmitter to its receiver, with the radio's own latency and noise.
#include <cmath>
#include <deque>
#include <random>
#include <stdexcept>

#include "air.hpp"
#include "habits.hpp"

namespace {

constexpr int64_t STEP_SAMPLES = 512;
// Taps on each side of a fractional delay. This many are good to -60 dB up to 0.4 cycles a sample.
constexpr int64_t REACH_SAMPLES = 64;
constexpr double MOST_LATENCY_SAMPLES = 1000;  // As for the flowgraph's keys of the same names.
constexpr const char *LATENCY_KEYS[] = {"tx_latency_samples", "rx_latency_samples"};

double amplitude(double levelDb) { return std::pow(10.0, levelDb / 20); }

// Lagrange's weights for a delay of `fraction` of a sample, from lag 1 - REACH_SAMPLES upwards.
// sdrwsn interpolates with windowed sincs, so an error in those cannot cancel against this.
std::vector<float> lagrangeTaps(double fraction) {
    std::vector<float> taps;
    for (int64_t lag = 1 - REACH_SAMPLES; lag <= REACH_SAMPLES; lag++) {
        double weight = 1;
        for (int64_t other = 1 - REACH_SAMPLES; other <= REACH_SAMPLES; other++) {
            if (other != lag) weight *= (fraction - other) / (lag - other);
        }
        // Smaller ones are lost in a float's rounding, and their products would be slow subnormals.
        taps.push_back(std::abs(weight) < 1e-9 ? 0 : static_cast<float>(weight));
    }
    return taps;
}

// On a cable, only the sum of the delays shows.
double roundTripSamples(const SoapySDR::Kwargs &args) {
    double samples = std::trunc(numberArgument(args, "cable_delay"));
    for (const std::string key : LATENCY_KEYS) {
        const double latency = numberArgument(args, key);
        if (latency < 0 || latency > MOST_LATENCY_SAMPLES) {
            throw std::invalid_argument(key + " must be from 0 to 1000, not " + args.at(key));
        }
        samples += latency;
    }
    return samples;
}

class Noise {
public:
    Noise(double levelDbfs, unsigned seed) : random_(seed), part_(0, amplitude(levelDbfs) / std::sqrt(2.0)) {}
    Sample next() { return {part_(random_), part_(random_)}; }

private:
    std::mt19937 random_;
    std::normal_distribution<float> part_;
};

class Cable : public Air {
public:
    explicit Cable(const SoapySDR::Kwargs &args)
        : gain_(amplitude(numberArgument(args, "cable_gain_db", -60))),
          delay_(roundTripSamples(args)),
          taps_(lagrangeTaps(delay_ - std::floor(delay_))),
          thermalNoise_(numberArgument(args, "cable_noise_dbfs", -90), std::mt19937::default_seed) {
        if (args.count("cable_adc_noise_dbfs")) {
            adcNoise_ = std::make_unique<Noise>(numberArgument(args, "cable_adc_noise_dbfs"), 1);
        }
    }

    bool receive(Samples &samples, long) override {
        samples = {time_, 1, std::vector<Sample>(STEP_SAMPLES), false};
        for (Sample &value : samples.values) {
            value = thermalNoise_.next();
            if (!onTheWay_.empty()) {
                value += onTheWay_.front();
                onTheWay_.pop_front();
            }
        }
        time_ += STEP_SAMPLES;
        return true;
    }

    void digitise(Samples &samples) override {
        if (!adcNoise_) return;
        for (Sample &value : samples.values) value += adcNoise_->next();
    }

    void transmit(const Samples &burst) override {
        int64_t first = burst.time + static_cast<int64_t>(std::floor(delay_)) - time_;
        if (first < 0) return;
        onTheWay_.resize(std::max<size_t>(onTheWay_.size(), first + burst.count() + REACH_SAMPLES));
        first += 1 - REACH_SAMPLES;
        for (const float tap : taps_) {
            for (int64_t n = std::max<int64_t>(0, -first); tap != 0 && n < burst.count(); n++) {
                onTheWay_[first + n] += gain_ * tap * burst.values[n];
            }
            first++;
        }
    }

    int64_t lead() const override { return STEP_SAMPLES; }
    int64_t step() const override { return STEP_SAMPLES; }

private:
    const float gain_;
    const double delay_;
    const std::vector<float> taps_;
    Noise thermalNoise_;
    std::unique_ptr<Noise> adcNoise_;
    std::deque<Sample> onTheWay_;
    int64_t time_ = 0;
};

}  // namespace

std::unique_ptr<Air> makeCable(const SoapySDR::Kwargs &args) { return std::make_unique<Cable>(args); }

void refuseCableLatency(const SoapySDR::Kwargs &args) {
    for (const std::string key : LATENCY_KEYS) {
        if (args.count(key)) {
            throw std::invalid_argument(key + " is for the cable; on the emulator, set the flowgraph's key");
        }
    }
}

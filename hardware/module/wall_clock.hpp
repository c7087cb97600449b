// An air whose time is the host's clock, and so does not wait for the program that uses the radio.
#pragma once

#include <condition_variable>
#include <deque>
#include <mutex>
#include <optional>
#include <thread>

#include "air.hpp"

// A thread stands for the radio's hardware: it alone moves the air inside, a step at a time.
class WallClock : public Air {
public:
    // `zeroNs` is the host's time of the air's time 0. Without it, the first samples set the clock.
    WallClock(std::unique_ptr<Air> air, double rate, std::optional<long long> zeroNs);
    ~WallClock() override;

    // From now on, up to this many samples are kept for the reader. The rest are lost.
    void listen(int64_t bufferSamples);
    // The time of the sample that is at the antenna.
    int64_t now() const;

    bool receive(Samples &samples, long timeoutUs) override;
    void transmit(const Samples &burst) override;
    void digitise(Samples &samples) override { air_->digitise(samples); }
    int64_t lead() const override;
    int64_t step() const override { return facts().step; }
    double rate() const override { return facts().rate; }
    double frequency() const override { return facts().frequency; }

private:
    struct Facts {  // Of the air inside, as they were at its last step.
        int64_t lead = 0, step = 0, behind = 0;
        double rate = 0, frequency = 0;
    };

    Facts facts() const;
    void run();
    bool takeStep(int64_t &end);
    bool waitUntil(std::unique_lock<std::mutex> &lock, int64_t time);
    void keep(Samples samples);

    const std::unique_ptr<Air> air_;
    const double rate_;
    mutable std::mutex mutex_;
    std::condition_variable changed_;
    std::optional<long long> zeroNs_;
    Facts facts_;
    std::deque<Samples> incoming_, outgoing_;
    int64_t bufferSamples_ = 0, keptSamples_ = 0, givenEnd_ = 0;
    bool lost_ = false, stopping_ = false;
    std::string failure_;
    std::thread thread_;  // Last, since it starts at once and uses all the rest.
};

long long hostTimeNs();

#include "wall_clock.hpp"

#include <SoapySDR/Time.hpp>
#include <algorithm>
#include <chrono>
#include <stdexcept>
#include <utility>

namespace {

constexpr long POLL_US = 20'000;  // So that closing the device never waits long for the thread.

}  // namespace

long long hostTimeNs() {
    return std::chrono::nanoseconds(std::chrono::system_clock::now().time_since_epoch()).count();
}

WallClock::WallClock(std::unique_ptr<Air> air, double rate, std::optional<long long> zeroNs)
    : air_(std::move(air)), rate_(rate), zeroNs_(zeroNs), thread_(&WallClock::run, this) {}

WallClock::~WallClock() {
    {
        const std::lock_guard lock(mutex_);
        stopping_ = true;
    }
    changed_.notify_all();
    thread_.join();
}

void WallClock::listen(int64_t bufferSamples) {
    const std::lock_guard lock(mutex_);
    bufferSamples_ = bufferSamples;
}

int64_t WallClock::now() const {
    const std::lock_guard lock(mutex_);
    return zeroNs_ ? SoapySDR::timeNsToTicks(hostTimeNs() - *zeroNs_, rate_) - facts_.behind : 0;
}

int64_t WallClock::lead() const { return now() - givenEnd_ + facts().lead; }

WallClock::Facts WallClock::facts() const {
    const std::lock_guard lock(mutex_);
    return facts_;
}

bool WallClock::receive(Samples &samples, long timeoutUs) {
    std::unique_lock lock(mutex_);
    changed_.wait_for(lock, std::chrono::microseconds(timeoutUs),
                      [this] { return !incoming_.empty() || !failure_.empty(); });
    if (!failure_.empty()) throw std::runtime_error(failure_);
    if (incoming_.empty()) return false;
    samples = std::move(incoming_.front());
    incoming_.pop_front();
    keptSamples_ -= samples.count();
    givenEnd_ = samples.end();
    return true;
}

void WallClock::transmit(const Samples &burst) {
    const std::lock_guard lock(mutex_);
    outgoing_.push_back(burst);
}

void WallClock::run() {
    try {
        for (int64_t end = 0; takeStep(end);) {
            // Bursts may be handed over until their time, so a step is asked for once it is over.
            std::unique_lock lock(mutex_);
            if (!waitUntil(lock, end + facts_.step)) return;
            const std::deque<Samples> bursts = std::exchange(outgoing_, {});
            lock.unlock();
            for (const Samples &burst : bursts) air_->transmit(burst);
        }
    } catch (const std::runtime_error &error) {
        const std::lock_guard lock(mutex_);
        failure_ = error.what();
        changed_.notify_all();
    }
}

// Moves `end` on to that of the next samples. False if the device is closing.
bool WallClock::takeStep(int64_t &end) {
    Samples samples;
    while (!air_->receive(samples, POLL_US)) {
        const std::lock_guard lock(mutex_);
        if (stopping_) return false;
    }
    end = samples.end();
    std::unique_lock lock(mutex_);
    facts_ = {air_->lead(), air_->step(), air_->behind(), air_->rate(), air_->frequency()};
    if (!zeroNs_) zeroNs_ = hostTimeNs() - SoapySDR::ticksToTimeNs(end + facts_.behind, rate_);
    if (!waitUntil(lock, end)) return false;  // The emulator gives its first step unasked.
    keep(std::move(samples));
    lock.unlock();
    changed_.notify_all();
    return true;
}

bool WallClock::waitUntil(std::unique_lock<std::mutex> &lock, int64_t time) {
    const long long dueNs = *zeroNs_ + SoapySDR::ticksToTimeNs(time + facts_.behind, rate_);
    const std::chrono::nanoseconds left(dueNs - hostTimeNs());
    return !changed_.wait_for(lock, left, [this] { return stopping_; });
}

void WallClock::keep(Samples samples) {
    if (keptSamples_ >= bufferSamples_) {
        lost_ = bufferSamples_ > 0;  // What nobody listens to is no loss.
        return;
    }
    samples.gap |= std::exchange(lost_, false);
    keptSamples_ += samples.count();
    incoming_.push_back(std::move(samples));
}

// What the virtual radio's antenna is connected to. Times are counts of the radio's own samples.
#pragma once

#include <SoapySDR/Types.hpp>
#include <complex>
#include <cstdint>
#include <memory>
#include <string>
#include <vector>

using Sample = std::complex<float>;

struct Samples {
    int64_t time = 0;
    size_t channels = 1;
    std::vector<Sample> values;  // One time step after another.
    bool gap = false;

    int64_t count() const { return static_cast<int64_t>(values.size() / channels); }
    int64_t end() const { return time + count(); }
};

class Air {
public:
    virtual ~Air() = default;

    // The next samples, or false if none came in time. Throws if the link is broken for good.
    virtual bool receive(Samples &samples, long timeoutUs) = 0;
    virtual void transmit(const Samples &burst) = 0;
    // Adds what comes after the receive gain, and so does not grow with it.
    virtual void digitise(Samples &) {}

    // How far past the last sample received a burst must start, to be in time.
    virtual int64_t lead() const = 0;
    // How many samples come at once.
    virtual int64_t step() const = 0;
    // How far the radio's count is behind the air's own time, since it started later or runs slow.
    virtual int64_t behind() const { return 0; }
    // The air's own rate and centre frequency; zero where it takes the radio's.
    virtual double rate() const { return 0; }
    virtual double frequency() const { return 0; }
};

// A node of sdrwsn's emulator. `keys` is a folder of CURVE keys, or empty.
std::unique_ptr<Air> attachToEmulator(
    const std::string &address, const std::string &node, const std::string &keys);

// A cable from the transmitter to the receiver.
std::unique_ptr<Air> makeCable(const SoapySDR::Kwargs &args);
// Throws if `args` ask for a latency, which only the cable would obey.
void refuseCableLatency(const SoapySDR::Kwargs &args);

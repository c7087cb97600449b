// driver=sdrwsn: a SoapySDR radio whose antenna is on sdrwsn's emulator, or on a cable to itself.
#pragma once

#include <SoapySDR/Device.hpp>
#include <deque>
#include <fstream>
#include <mutex>
#include <optional>

#include "air.hpp"
#include "gains.hpp"
#include "habits.hpp"
#include "wall_clock.hpp"

class VirtualRadio : public SoapySDR::Device {
public:
    using Kwargs = SoapySDR::Kwargs;
    using Stream = SoapySDR::Stream;
    using Names = std::vector<std::string>;

    explicit VirtualRadio(const Kwargs &args);
    ~VirtualRadio() override;

    // settings.cpp
    std::string getDriverKey() const override { return "sdrwsn"; }
    std::string getHardwareKey() const override { return "virtual " + habits_.like; }
    size_t getNumChannels(int direction) const override;
    bool getFullDuplex(int, size_t) const override { return habits_.fullDuplex; }
    Names listAntennas(int direction, size_t) const override;
    void setAntenna(int direction, size_t, const std::string &name) override;
    std::string getAntenna(int direction, size_t) const override;
    Names listGains(int, size_t) const override { return {"AMP"}; }
    SoapySDR::Range getGainRange(int direction, size_t, const std::string &) const override {
        return gainRangeDb(habits_.like, direction);
    }
    // SoapySDR's own overall gain would start from 0, whatever the element's range.
    SoapySDR::Range getGainRange(int direction, size_t) const override { return getGainRange(direction, 0, "AMP"); }
    void setGain(int direction, size_t, double gainDb) override { setGain(direction, 0, "AMP", gainDb); }
    double getGain(int direction, size_t) const override { return getGain(direction, 0, "AMP"); }
    void setGain(int direction, size_t, const std::string &, double gainDb) override;
    double getGain(int direction, size_t, const std::string &) const override;
    Names listFrequencies(int, size_t) const override { return {"RF"}; }
    SoapySDR::RangeList getFrequencyRange(int, size_t, const std::string &) const override;
    void setFrequency(int direction, size_t, const std::string &, double hz, const Kwargs &) override;
    double getFrequency(int direction, size_t, const std::string &) const override;
    SoapySDR::RangeList getSampleRateRange(int, size_t) const override { return habits_.rates; }
    void setSampleRate(int, size_t, double rate) override;
    double getSampleRate(int, size_t) const override { return rate_ * (1 + habits_.rateReadError); }
    SoapySDR::RangeList getBandwidthRange(int, size_t) const override { return {{2e5, 2e5}, {2e6, 2e9}}; }
    void setBandwidth(int direction, size_t, double hz) override { side(direction).bandwidth = hz; }
    double getBandwidth(int direction, size_t) const override { return side(direction).bandwidth; }
    Names listSensors() const override { return habits_.pps == Pps::Works ? Names{"ref_locked"} : Names{}; }
    std::string readSensor(const std::string &) const override { return obeys("reference") ? "true" : "false"; }
    std::string readSetting(const std::string &key) const override;
    Names listClockSources() const override { return habits_.clockSources; }
    void setClockSource(const std::string &source) override;
    std::string getClockSource() const override { return clockSource_; }
    Names listTimeSources() const override;
    void setTimeSource(const std::string &source) override;
    std::string getTimeSource() const override { return timeSource_; }
    bool hasHardwareTime(const std::string &what) const override;
    long long getHardwareTime(const std::string &what) const override;
    void setHardwareTime(long long timeNs, const std::string &what) override;

    // streams.cpp
    Names getStreamFormats(int, size_t) const override;
    std::string getNativeStreamFormat(int, size_t, double &fullScale) const override;
    Stream *setupStream(int direction, const std::string &format,
                        const std::vector<size_t> &channels, const Kwargs &args) override;
    void closeStream(Stream *stream) override;
    size_t getStreamMTU(Stream *stream) const override;
    int activateStream(Stream *stream, int flags, long long timeNs, size_t) override;
    int deactivateStream(Stream *stream, int, long long) override;
    int readStream(Stream *, void *const *buffers, size_t wanted, int &flags, long long &timeNs,
                   long timeoutUs) override;
    int writeStream(Stream *, const void *const *buffers, size_t offered, int &flags,
                    long long timeNs, long timeoutUs) override;
    int readStreamStatus(Stream *stream, size_t &, int &flags, long long &, long timeoutUs) override;

private:
    struct Side {
        double frequency = 0, gainDb = 0, bandwidth = 18e6;
        std::string antenna;
        std::vector<size_t> channels;
        size_t mtu = 0;
        bool active = false;
    };

    Side &side(int direction) { return direction == SOAPY_SDR_RX ? rx_ : tx_; }
    const Side &side(int direction) const { return direction == SOAPY_SDR_RX ? rx_ : tx_; }
    bool obeys(const std::string &setter) const;
    void note(const std::string &event);
    long long clockOffsetAt(long long hostNs) const;
    long long toNs(int64_t sample) const;
    int64_t toSample(long long timeNs) const;

    void doubleTime();
    size_t bufferSamples(const Kwargs &args) const;
    bool fetch(long timeoutUs);
    int fill(size_t wanted, long timeoutUs);
    int lose(int code);
    void discardUntil(int64_t time);
    int startBurst(int flags, long long timeNs);
    int continueBurst(int flags, long long timeNs);
    int64_t bufferStart(int64_t time) const;
    int64_t bufferPayload() const;
    void endBurst();
    void flushTransmitter(bool endOfBurst);
    void turn(Samples &samples, const Side &from, double sign) const;
    bool vanished() const;

    const Kwargs args_;
    const Habits habits_;
    Faults faults_;
    std::ofstream log_;
    mutable std::mutex mutex_;
    std::unique_ptr<Air> air_;
    WallClock *wallClock_ = nullptr;  // With clock=wall, this is `air_` once a stream is set up.
    Side rx_, tx_;
    double rate_ = 0, stampRate_ = 0;
    std::string clockSource_ = "internal", timeSource_ = "internal";

    // Until samples flow, the clock is the host's plus an offset. Then it counts samples.
    long long clockOffsetNs_, nextOffsetNs_ = 0, nextOffsetFromNs_ = 0;
    std::optional<long long> sampleZeroNs_, startNs_;

    std::deque<Samples> heard_;
    int64_t heardEnd_ = 0, readTime_ = 0, readableEnd_ = 0, deafUntil_ = 0, samplesRead_ = 0;
    long reads_ = 0, airWaits_ = 0;
    bool lateStart_ = false, broken_ = false, clockHalved_ = false;

    Samples outgoing_;
    int64_t burstStart_ = 0, paddedUntil_ = 0;
    bool inBurst_ = false, droppingBurst_ = false;
    std::deque<int> statuses_;
};

// The two streams. Time moves on when the program asks for more samples, or by the wall clock.
#include <SoapySDR/Formats.hpp>
#include <SoapySDR/Logger.hpp>
#include <SoapySDR/Time.hpp>
#include <algorithm>
#include <chrono>
#include <cmath>
#include <thread>
#include <utility>

#include "device.hpp"

namespace {

constexpr int64_t LONGEST_PIECE_SAMPLES = 65536;
constexpr size_t MOST_STATUSES = 64;
constexpr double FURTHEST_AHEAD_SECONDS = 10;
// The other direction's thread needs the lock too, so no call waits long with it.
constexpr long LONGEST_WAIT_US = 20'000;

float wrapped(float value) { return value - 2 * std::floor((value + 1) / 2); }

}  // namespace

VirtualRadio::Names VirtualRadio::getStreamFormats(int, size_t) const { return {SOAPY_SDR_CF32}; }

std::string VirtualRadio::getNativeStreamFormat(int, size_t, double &fullScale) const {
    fullScale = 1;
    return SOAPY_SDR_CF32;
}

SoapySDR::Stream *VirtualRadio::setupStream(
    int direction, const std::string &format, const std::vector<size_t> &channels, const Kwargs &args) {
    if (format != SOAPY_SDR_CF32) throw std::invalid_argument("driver=sdrwsn streams CF32 only");
    Side &chosen = side(direction);
    chosen.channels = channels.empty() ? std::vector<size_t>{0} : channels;
    if (*std::max_element(chosen.channels.begin(), chosen.channels.end()) >= getNumChannels(direction)) {
        throw std::invalid_argument("no such channel");
    }
    const std::lock_guard lock(mutex_);
    chosen.mtu = bufferSamples(args);
    const bool halves = habits_.severalChannelsHalveClock && chosen.channels.size() > 1;
    if (halves && !std::exchange(clockHalved_, true)) doubleTime();
    if (onWallClock(args_) && !wallClock_) {
        if (rate_ == 0) throw std::runtime_error("with clock=wall, set the sample rate first");
        std::optional<long long> zeroNs;
        if (const double epochS = numberArgument(args_, "epoch_s")) zeroNs = std::llround(epochS) * 1'000'000'000;
        auto clocked = std::make_unique<WallClock>(std::move(air_), rate_, zeroNs);
        wallClock_ = clocked.get();
        air_ = std::move(clocked);
    }
    return reinterpret_cast<Stream *>(&chosen);
}

size_t VirtualRadio::bufferSamples(const Kwargs &args) const {
    if (const double given = numberArgument(args, habits_.bufferArgument); given >= 1) return given;
    if (!habits_.mtuFollowsRate) return habits_.mtu;
    return std::exp2(std::ceil(std::log2(std::max(rate_ / 60, 1.0))));  // At most 60 buffers a second.
}

void VirtualRadio::closeStream(Stream *) {}

size_t VirtualRadio::getStreamMTU(Stream *stream) const { return reinterpret_cast<Side *>(stream)->mtu; }

int VirtualRadio::activateStream(Stream *stream, int flags, long long timeNs, size_t) {
    const std::lock_guard lock(mutex_);
    Side &chosen = *reinterpret_cast<Side *>(stream);
    const bool timed = (flags & SOAPY_SDR_HAS_TIME) && habits_.timedStart != TimedStart::Ignored;
    if (timed && habits_.timedStart == TimedStart::Refused) return SOAPY_SDR_NOT_SUPPORTED;
    const bool needsTime = habits_.severalChannelsNeedTimedStart && chosen.channels.size() > 1;
    if (rate_ == 0 || (needsTime && !timed)) return SOAPY_SDR_STREAM_ERROR;
    if (timed && &chosen == &rx_) {
        startNs_ = timeNs;
        const long long nowNs = hostTimeNs();
        lateStart_ = timeNs < (sampleZeroNs_ ? toNs(heardEnd_) : nowNs + clockOffsetAt(nowNs));
    }
    chosen.active = true;
    if (wallClock_) wallClock_->listen(habits_.buffers * (rx_.active ? rx_.mtu : tx_.mtu));
    note(&chosen == &rx_ ? "rx on" : "tx on");
    return 0;
}

int VirtualRadio::deactivateStream(Stream *stream, int, long long) {
    const std::lock_guard lock(mutex_);
    Side &chosen = *reinterpret_cast<Side *>(stream);
    if (&chosen == &tx_) flushTransmitter(false);
    chosen.active = false;
    note(&chosen == &rx_ ? "rx off" : inBurst_ ? "tx off within a burst" : "tx off");
    return 0;
}

bool VirtualRadio::vanished() const {
    return broken_ || (faults_.vanishAfterReads && reads_ > faults_.vanishAfterReads);
}

// Moves samples between the air's centre frequency and the one that this side is tuned to.
void VirtualRadio::turn(Samples &samples, const Side &from, double sign) const {
    const bool cabled = air_->frequency() == 0;
    double offsetHz = from.frequency ? from.frequency - (cabled ? rx_.frequency : air_->frequency()) : 0;
    if (cabled && &from == &tx_) offsetHz += numberArgument(args_, "cable_offset_hz");
    // The emulator's levels are set by its flowgraph, so gains count on the cable only.
    const double gain = std::abs(offsetHz) >= rate_ / 2 ? 0 : cabled ? std::pow(10, from.gainDb / 20) : 1;
    if (offsetHz == 0 && gain == 1) return;
    const double radians = sign * 2 * M_PI * offsetHz / rate_;
    const std::complex<double> step = std::polar(1.0, radians);
    std::complex<double> rotor = std::polar(gain, radians * static_cast<double>(samples.time));
    for (size_t n = 0; n < samples.values.size(); n++) {
        samples.values[n] *= Sample(rotor);
        if ((n + 1) % samples.channels == 0) rotor *= step;
    }
}

bool VirtualRadio::fetch(long timeoutUs) {
    flushTransmitter(false);
    Samples samples;
    try {
        if (!air_->receive(samples, std::min(timeoutUs, LONGEST_WAIT_US))) return false;
        if (air_->rate() && std::abs(rate_ / air_->rate() - 1) > 1e-9) {
            throw std::runtime_error("set the sample rate to the emulator's, " + std::to_string(air_->rate()));
        }
    } catch (const std::runtime_error &error) {
        SoapySDR::logf(SOAPY_SDR_ERROR, "sdrwsn: %s", error.what());
        broken_ = true;
        return false;
    }
    if (!sampleZeroNs_) {
        // With an epoch, the emulator's time 0 is that second on the host, for every radio alike.
        const long long nowNs = hostTimeNs(), offsetNs = clockOffsetAt(nowNs);
        const auto epochS = static_cast<long long>(numberArgument(args_, "epoch_s"));
        const long long elapsedNs = SoapySDR::ticksToTimeNs(samples.time, stampRate_);
        sampleZeroNs_ = epochS ? epochS * 1'000'000'000 + offsetNs
                               : startNs_.value_or(nowNs + offsetNs) - elapsedNs;
        readTime_ = readableEnd_ = samples.time;
    }
    turn(samples, rx_, -1);
    air_->digitise(samples);
    heardEnd_ = samples.end();
    heard_.push_back(std::move(samples));
    return true;
}

void VirtualRadio::discardUntil(int64_t time) {
    readTime_ = std::max(readTime_, time);
    while (!heard_.empty() && heard_.front().end() <= readTime_) heard_.pop_front();
}

// Returns 0 once there is something to read, or else the code to give.
int VirtualRadio::fill(size_t wanted, long timeoutUs) {
    const auto deadline = std::chrono::steady_clock::now() + std::chrono::microseconds(timeoutUs);
    const bool wholeMtus = habits_.readsInWholeMtus || (wallClock_ && habits_.fillsBuffers);
    const int64_t least = wholeMtus ? rx_.mtu : wallClock_ && habits_.fillsReads ? wanted : 1;
    for (;;) {
        discardUntil(deafUntil_);
        if (!wholeMtus) readableEnd_ = readTime_;
        if (readTime_ >= readableEnd_ && heardEnd_ >= readTime_ + least) {
            readableEnd_ = wholeMtus ? readTime_ + least : heardEnd_;
        }
        if (readTime_ < readableEnd_) return 0;
        if (!fetch(timeoutUs) && (broken_ || std::chrono::steady_clock::now() >= deadline)) {
            airWaits_ += !broken_;
            return SOAPY_SDR_TIMEOUT;
        }
    }
}

int VirtualRadio::lose(int code) {
    const bool spoilt = habits_.severalChannelsSpoilStamps && rx_.channels.size() > 1;
    return habits_.loss == Loss::Code && !spoilt ? code : 0;
}

int VirtualRadio::readStream(
    Stream *, void *const *buffers, size_t wanted, int &flags, long long &timeNs, long timeoutUs) {
    const std::lock_guard lock(mutex_);
    flags = 0;
    reads_++;
    if (vanished()) return habits_.failsQuietly ? SOAPY_SDR_TIMEOUT : SOAPY_SDR_STREAM_ERROR;
    if (!rx_.active) return habits_.failsQuietly ? 0 : SOAPY_SDR_TIMEOUT;
    if (lateStart_) return habits_.like == "uhd" ? SOAPY_SDR_STREAM_ERROR : SOAPY_SDR_TIME_ERROR;
    if (habits_.sendQueue) outgoing_.values.clear();
    if (faults_.emptyRead.now()) return 0;
    if (faults_.earlyTimeout.now()) return SOAPY_SDR_TIMEOUT;
    if (const int code = fill(wanted, timeoutUs)) return code;
    if (faults_.overlongRead.now()) return static_cast<int>(wanted) + 1;

    const bool overflow = faults_.overflow.now();
    if (overflow || faults_.corruption.now()) {
        discardUntil(readTime_ + faults_.lostSamples);
        if (const int code = lose(overflow ? SOAPY_SDR_OVERFLOW : SOAPY_SDR_CORRUPTION)) return code;
        if (const int code = fill(wanted, timeoutUs)) return code;
    }

    const bool spoilt = habits_.severalChannelsSpoilStamps && rx_.channels.size() > 1;
    const size_t longest = wallClock_ && habits_.fillsReads ? wanted : rx_.mtu;
    const size_t most = std::min({wanted, longest, faults_.maxRead ? faults_.maxRead : wanted});
    size_t count = 0;
    while (count < most && readTime_ < readableEnd_ && !heard_.empty()) {
        Samples &front = heard_.front();
        if (front.gap || front.time > readTime_) {  // Samples were lost here.
            if (count) break;
            front.gap = false;
            readTime_ = std::max(readTime_, front.time);
            return lose(SOAPY_SDR_OVERFLOW);
        }
        if (count == 0) {
            timeNs = toNs(habits_.stamps == Stamps::HostCount ? samplesRead_ : readTime_);
        }
        const size_t part = std::min<size_t>(most - count, std::min(front.end(), readableEnd_) - readTime_);
        for (size_t index = 0; index < rx_.channels.size(); index++) {
            const size_t channel = rx_.channels[index];
            Sample *target = static_cast<Sample *>(buffers[index]) + count;
            for (size_t n = 0; n < part; n++) {
                const size_t at = (readTime_ - front.time + n) * front.channels + channel;
                const Sample heard = channel < front.channels ? front.values[at] : Sample();
                const Sample value = heard + Sample(static_cast<float>(habits_.dcSpike));
                target[n] = {std::clamp(value.real(), -1.f, 1.f), std::clamp(value.imag(), -1.f, 1.f)};
            }
        }
        count += part;
        discardUntil(readTime_ + static_cast<int64_t>(part));
    }
    samplesRead_ += static_cast<int64_t>(count);
    if (habits_.stamps != Stamps::None) flags = SOAPY_SDR_HAS_TIME;
    if (spoilt || faults_.badStamp.now()) timeNs += (reads_ * 7919 % 2001 - 1000) * 1'000'003LL + 500'000;
    return static_cast<int>(count);
}

// Returns 0, or the code with which the write fails. Most late bursts are taken, and then dropped.
int VirtualRadio::startBurst(int flags, long long timeNs) {
    const int64_t soonest = std::max(heardEnd_ + air_->lead(), outgoing_.end());
    const bool timed = (flags & SOAPY_SDR_HAS_TIME) && habits_.timedTx;
    const int64_t time = timed ? toSample(timeNs) : soonest + 16 + static_cast<int64_t>(habits_.sendQueue);
    const bool madeLate = timed && faults_.late.now();
    if (habits_.sendsTimedBuffers && timed && (madeLate || time < paddedUntil_)) return SOAPY_SDR_TIME_ERROR;
    inBurst_ = true;
    burstStart_ = time;
    const bool tooFar = static_cast<double>(time - heardEnd_) > FURTHEST_AHEAD_SECONDS * rate_;
    droppingBurst_ = timed && (time < soonest || tooFar || madeLate);
    if (!droppingBurst_ && outgoing_.values.empty()) outgoing_.time = time;
    if (droppingBurst_ && habits_.reportsLate) statuses_.push_back(SOAPY_SDR_TIME_ERROR);
    if (droppingBurst_ && !habits_.reportsLate) note("unreported late");
    return 0;
}

// A write within a burst may name its time too. Silence fills any gap before it.
int VirtualRadio::continueBurst(int flags, long long timeNs) {
    const bool timed = (flags & SOAPY_SDR_HAS_TIME) && habits_.timedTx;
    if (droppingBurst_) return timed ? startBurst(flags, timeNs) : 0;
    // The last buffer has waited for this write to fill it, and may have missed its time.
    if (wallClock_ && habits_.sendsTimedBuffers && bufferStart(outgoing_.end()) < wallClock_->now()) {
        statuses_.push_back(SOAPY_SDR_UNDERFLOW);
    }
    if (!timed) return 0;
    if (toSample(timeNs) < outgoing_.end()) return SOAPY_SDR_TIME_ERROR;
    flushTransmitter(false);
    outgoing_.time = toSample(timeNs);
    return 0;
}

// Headers take the room of 4 samples in 512.
int64_t VirtualRadio::bufferPayload() const { return tx_.mtu - tx_.mtu / 512 * 4; }

int64_t VirtualRadio::bufferStart(int64_t time) const {
    return time - (time - burstStart_) % bufferPayload();
}

void VirtualRadio::endBurst() {
    if (droppingBurst_) return;
    if (faults_.underflow.now()) {
        const auto from = outgoing_.values.begin() + std::min<long>(1000, outgoing_.count() / 2);
        std::fill(from, outgoing_.values.end(), Sample());
        statuses_.push_back(SOAPY_SDR_UNDERFLOW);
    } else if (habits_.acknowledges) {
        statuses_.push_back(0);
    }
    std::fill_n(outgoing_.values.rbegin(), std::min(habits_.mutedTail, outgoing_.values.size()), Sample());
    if (habits_.sendsTimedBuffers) paddedUntil_ = bufferStart(outgoing_.end() - 1) + bufferPayload();
}

void VirtualRadio::flushTransmitter(bool endOfBurst) {
    if (habits_.sendsTimedBuffers) {  // The emulator would take the silence between frames for late.
        auto &values = outgoing_.values;
        const auto first = std::find_if(values.begin(), values.end(), [](Sample s) { return s != Sample(); });
        outgoing_.time += first - values.begin();
        values.erase(values.begin(), first);
    }
    size_t count = outgoing_.values.size();
    if (endOfBurst && habits_.padsToMtu) count = (count + tx_.mtu - 1) / tx_.mtu * tx_.mtu;
    outgoing_.values.resize(count);
    if (habits_.sendsIn) count -= count % habits_.sendsIn;
    count -= std::min(count, habits_.sendQueue);
    if (count == 0) return;
    // What waited too long to leave goes as soon as it can.
    if (!habits_.timedTx) outgoing_.time = std::max(outgoing_.time, heardEnd_ + air_->lead());
    const auto stop = outgoing_.values.begin() + static_cast<long>(count);
    Samples piece{outgoing_.time, 1, {outgoing_.values.begin(), stop}, false};
    outgoing_.values.erase(outgoing_.values.begin(), stop);
    outgoing_.time = piece.end();
    if (!habits_.fullDuplex) deafUntil_ = piece.end();
    turn(piece, tx_, 1);
    air_->transmit(piece);
}

int VirtualRadio::writeStream(
    Stream *, const void *const *buffers, size_t offered, int &flags, long long timeNs, long timeoutUs) {
    const std::lock_guard lock(mutex_);
    const int given = flags;
    flags = 0;  // Drivers overwrite the caller's flags.
    if (vanished() || faults_.failedWrite.now()) return habits_.failsQuietly ? 3 : SOAPY_SDR_STREAM_ERROR;
    if (!tx_.active || faults_.writeTimeout.now()) return SOAPY_SDR_TIMEOUT;
    if (faults_.emptyWrite.now()) return 0;
    // With no receiver running, it is the transmitter that moves time on.
    while (!rx_.active && (!sampleZeroNs_ || outgoing_.end() > heardEnd_ + 3 * air_->step())) {
        if (!fetch(timeoutUs)) return SOAPY_SDR_TIMEOUT;
        discardUntil(heardEnd_);
    }
    const int64_t room = 3 * air_->step() + 4 * (LONGEST_PIECE_SAMPLES + static_cast<int64_t>(habits_.sendQueue));
    if (inBurst_ && outgoing_.end() > heardEnd_ + room) return SOAPY_SDR_TIMEOUT;  // The buffer is full.

    if (statuses_.size() > MOST_STATUSES) statuses_.pop_front();
    if (!inBurst_) note("burst");
    if (const int code = inBurst_ ? continueBurst(given, timeNs) : startBurst(given, timeNs)) return code;
    const size_t count = std::min({offered, tx_.mtu, faults_.maxWrite ? faults_.maxWrite : offered});
    const Sample *samples = static_cast<const Sample *>(buffers[0]);
    const auto convert = [&](float value) {
        return std::abs(value) < 1 ? value : habits_.wraps ? wrapped(value) : std::clamp(value, -1.f, 1.f);
    };
    for (size_t n = 0; n < count && !droppingBurst_; n++) {
        outgoing_.values.emplace_back(convert(samples[n].real()), convert(samples[n].imag()));
    }

    const bool ends = (given & SOAPY_SDR_END_BURST) && count == offered;
    if (ends) endBurst();
    inBurst_ = !ends;
    if (ends || outgoing_.count() >= LONGEST_PIECE_SAMPLES) flushTransmitter(ends);
    return static_cast<int>(count);
}

int VirtualRadio::readStreamStatus(Stream *stream, size_t &, int &flags, long long &, long timeoutUs) {
    if (!habits_.hasStatus || reinterpret_cast<Side *>(stream) != &tx_) return SOAPY_SDR_NOT_SUPPORTED;
    std::unique_lock lock(mutex_);
    if (statuses_.empty()) {
        lock.unlock();
        std::this_thread::sleep_for(std::chrono::microseconds(timeoutUs));
        return SOAPY_SDR_TIMEOUT;
    }
    const int status = statuses_.front();
    statuses_.pop_front();
    flags = status == 0 ? SOAPY_SDR_END_BURST : 0;
    return status;
}

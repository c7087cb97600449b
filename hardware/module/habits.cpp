#include "habits.hpp"

#include <cmath>
#include <set>
#include <sstream>
#include <stdexcept>

std::string textArgument(const SoapySDR::Kwargs &args, const std::string &key) {
    const auto found = args.find(key);
    return found == args.end() ? "" : found->second;
}

double numberArgument(const SoapySDR::Kwargs &args, const std::string &key, double otherwise) {
    const std::string text = textArgument(args, key);
    if (text.empty()) return otherwise;
    std::istringstream stream(text);
    stream.imbue(std::locale::classic());
    double value = 0;
    if (!(stream >> value) || !stream.eof() || std::abs(value) > 1e12) {
        throw std::invalid_argument(key + " must be a number, not " + text);
    }
    return value;
}

bool onWallClock(const SoapySDR::Kwargs &args) {
    const std::string clock = textArgument(args, "clock");
    if (!clock.empty() && clock != "wall" && clock != "virtual") {
        throw std::invalid_argument("clock must be wall or virtual, not " + clock);
    }
    return clock == "wall";
}

Habits habitsFrom(const SoapySDR::Kwargs &args) {
    Habits habits;
    const std::string like = textArgument(args, "like");
    if (like.empty()) return habits;
    habits.like = like;
    habits.rxChannels = 2;
    habits.pps = Pps::Ignored;
    if (like == "uhd") {
        habits.mtu = 2040;
        habits.pps = Pps::Works;
        habits.severalChannelsNeedTimedStart = habits.severalChannelsHalveClock = true;
        habits.fillsReads = true;
        habits.buffers = 16;
        habits.mutedTail = 20;
        habits.zeroDbmGain = 80;
    } else if (like == "lime") {
        habits.mtu = 1360;
        habits.loss = Loss::Jump;
        habits.pps = Pps::Throws;
        habits.acknowledges = false;
        habits.needsRateFirst = true;
        habits.dcSpike = 0.003;
        habits.fillsReads = habits.stampsByAskedRate = true;
        habits.rateReadError = -1e-8;
        habits.zeroDbmGain = 55;
    } else if (like == "bladerf") {
        habits.mtu = 4096;
        habits.clockSources = {"internal", "ref_in"};
        habits.severalChannelsSpoilStamps = habits.wraps = true;
        habits.reportsLate = false;
        habits.fillsBuffers = habits.sendsTimedBuffers = true;
        habits.bufferArgument = "buflen";
        habits.buffers = 32;
        habits.zeroDbmGain = 60;
    } else if (like == "plutosdr" || like == "hackrf" || like == "rtlsdr") {
        habits.rxChannels = 1;
        habits.clockSources = {};
        habits.stamps = like == "rtlsdr" ? Stamps::HostCount : Stamps::None;
        habits.timedStart = like == "hackrf" ? TimedStart::Ignored : TimedStart::Refused;
        habits.timedTx = habits.acknowledges = habits.reportsLate = false;
        habits.wraps = habits.readsInWholeMtus = true;
        habits.mtu = 131072;
        habits.buffers = 15;
        if (like == "plutosdr") {
            habits.mtuFollowsRate = true;
            habits.bufferArgument = "bufflen";
            habits.buffers = 4;
            habits.loss = Loss::Unreported;
            habits.hasStatus = false;
            habits.failsQuietly = true;
            habits.padsToMtu = true;
            habits.zeroDbmGain = 82;
        } else if (like == "hackrf") {
            habits.fullDuplex = false;
            habits.sendsIn = 131072;
            habits.sendQueue = 4 * habits.sendsIn;
            habits.dcSpike = 0.03;
        } else {
            habits.txChannels = 0;
            habits.rates = {{225e3, 300e3}, {0.9e6, 3.2e6}};
            habits.keepsRefusedRate = true;
        }
    } else {
        throw std::invalid_argument(
            "like must be uhd, lime, bladerf, plutosdr, hackrf or rtlsdr, not " + like);
    }
    return habits;
}

Faults faultsFrom(const SoapySDR::Kwargs &args) {
    std::set<std::string> known = {
        "driver", "label",   "serial",       "like",          "emulator",        "node",
        "keys",   "epoch_s", "log",          "cable_gain_db", "cable_noise_dbfs", "cable_delay",
        "deaf",   "cable_offset_hz", "cable_adc_noise_dbfs", "tx_latency_samples", "rx_latency_samples",
        "clock",  "uri",     "attenuator_db"};
    const auto number = [&](const std::string &key, double otherwise = 0) {
        known.insert(key);
        const double value = numberArgument(args, key, otherwise);
        if (value < 0) throw std::invalid_argument(key + " cannot be negative");
        return value;
    };
    const auto every = [&](const std::string &name) {
        return Every{static_cast<long>(number(name + "_every"))};
    };
    Faults faults;
    faults.maxRead = number("max_read");
    faults.maxWrite = number("max_write");
    faults.emptyRead = every("empty_read");
    faults.emptyWrite = every("empty_write");
    faults.earlyTimeout = every("read_timeout");
    faults.writeTimeout = every("write_timeout");
    faults.overflow = every("overflow");
    faults.corruption = every("corruption");
    faults.badStamp = every("bad_time");
    faults.late = every("late");
    faults.underflow = every("underflow");
    faults.failedWrite = every("failed_write");
    faults.overlongRead = every("overlong_read");
    faults.lostSamples = number("lost_samples", 1000);
    faults.vanishAfterReads = number("vanish_after");
    faults.rateStep = number("rate_step");
    faults.frequencyStep = number("frequency_step");
    faults.deafSetters = textArgument(args, "deaf");
    for (const auto &[key, value] : args) {
        if (!known.count(key)) throw std::invalid_argument("driver=sdrwsn has no argument " + key);
    }
    return faults;
}

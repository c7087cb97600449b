// Making the device, and everything that is set before samples flow.
#include <SoapySDR/Registry.hpp>
#include <SoapySDR/Time.hpp>
#include <algorithm>
#include <cmath>

#include "device.hpp"

namespace {

constexpr long long SECOND_NS = 1'000'000'000;

double rounded(double value, double step) {
    return step > 0 ? std::round(value / step) * step : value;
}

bool contains(const std::vector<std::string> &names, const std::string &name) {
    return std::find(names.begin(), names.end(), name) != names.end();
}

// Only a search that names this driver finds it, or it would pose as the first radio of any search.
// Returning the arguments makes devices that differ in them separate instances.
SoapySDR::KwargsList find(const SoapySDR::Kwargs &args) {
    if (textArgument(args, "driver") != "sdrwsn") return {};
    SoapySDR::Kwargs found = args;
    found["label"] = "sdrwsn virtual radio";
    if (textArgument(args, "like") == "plutosdr" && args.count("uri")) {
        static const std::string firstUri = args.at("uri");  // That driver searches once a process.
        found["uri"] = firstUri;
    }
    return {found};
}

// Puts the cable's level and noise on a real radio's scale: its receiver reaches full scale at
// 0 dBm with no gain, and has a noise figure of 5 dB in 1 MHz.
SoapySDR::Kwargs withAttenuator(SoapySDR::Kwargs args) {
    if (!args.count("attenuator_db")) return args;
    const double lossDb = numberArgument(args, "attenuator_db") + habitsFrom(args).zeroDbmGain;
    args["cable_gain_db"] = std::to_string(std::lround(-lossDb));
    args.emplace("cable_adc_noise_dbfs", "-70");  // About that of 12 bits.
    args["cable_noise_dbfs"] = std::to_string(-174 + 60 + 5);
    return args;
}

SoapySDR::Device *make(const SoapySDR::Kwargs &args) { return new VirtualRadio(withAttenuator(args)); }

const SoapySDR::Registry registration("sdrwsn", find, make, SOAPY_SDR_ABI_VERSION);

}  // namespace

VirtualRadio::VirtualRadio(const Kwargs &args)
    : args_(args), habits_(habitsFrom(args)), faults_(faultsFrom(args)), clockOffsetNs_(-hostTimeNs()) {
    const std::string address = textArgument(args, "emulator"), node = textArgument(args, "node");
    if (address.empty() != node.empty() || node.find_first_of("\"\\/") != std::string::npos) {
        throw std::invalid_argument("give emulator=ADDRESS and node=NAME together, or neither");
    }
    if (!address.empty()) refuseCableLatency(args);
    air_ = address.empty() ? makeCable(args) : attachToEmulator(address, node, textArgument(args, "keys"));
    onWallClock(args);  // Refuses a misspelt clock now, and not when a stream is set up.
    rx_.antenna = "RX";
    tx_.antenna = "TX";
    if (args.count("log")) log_.open(args.at("log"), std::ios::app);
    note("open");
}

VirtualRadio::~VirtualRadio() { note("close"); }

void VirtualRadio::note(const std::string &event) { log_ << event << std::endl; }

bool VirtualRadio::obeys(const std::string &setter) const {
    return faults_.deafSetters.find(setter) == std::string::npos;
}

size_t VirtualRadio::getNumChannels(int direction) const {
    return direction == SOAPY_SDR_RX ? habits_.rxChannels : habits_.txChannels;
}

VirtualRadio::Names VirtualRadio::listAntennas(int direction, size_t) const {
    return direction == SOAPY_SDR_RX ? Names{"RX", "RX2"} : Names{"TX"};
}

void VirtualRadio::setAntenna(int direction, size_t channel, const std::string &name) {
    if (obeys("antenna") && contains(listAntennas(direction, channel), name)) {
        side(direction).antenna = name;
    }
}

std::string VirtualRadio::getAntenna(int direction, size_t) const { return side(direction).antenna; }

void VirtualRadio::setGain(int direction, size_t, const std::string &, double gainDb) {
    const std::lock_guard lock(mutex_);
    const SoapySDR::Range range = gainRangeDb(habits_.like, direction);
    if (obeys("gain")) side(direction).gainDb = std::clamp(gainDb, range.minimum(), range.maximum());
    if (direction == SOAPY_SDR_TX) note("tx gain " + std::to_string(std::lround(tx_.gainDb)));
}

double VirtualRadio::getGain(int direction, size_t, const std::string &) const {
    return side(direction).gainDb;
}

SoapySDR::RangeList VirtualRadio::getFrequencyRange(int, size_t, const std::string &) const {
    return {{1e6, 6e9}};
}

void VirtualRadio::setFrequency(int direction, size_t, const std::string &, double hz, const Kwargs &) {
    const std::lock_guard lock(mutex_);
    if (obeys("frequency")) side(direction).frequency = rounded(hz, faults_.frequencyStep);
}

double VirtualRadio::getFrequency(int direction, size_t, const std::string &) const {
    return side(direction).frequency;
}

void VirtualRadio::setSampleRate(int, size_t, double rate) {
    const auto holds = [rate](const auto &r) { return r.minimum() <= rate && rate <= r.maximum(); };
    const bool offered = std::any_of(habits_.rates.begin(), habits_.rates.end(), holds);
    const std::lock_guard lock(mutex_);
    if (obeys("rate") && (offered || habits_.keepsRefusedRate)) {
        rate_ = rounded(rate, faults_.rateStep);
        stampRate_ = habits_.stampsByAskedRate ? rate : rate_;
    }
    if (!offered && obeys("refusal")) throw std::invalid_argument("unsupported sample rate");
}

// "air_waits" counts the reads that timed out for want of the emulator, and not by the radio's fault.
std::string VirtualRadio::readSetting(const std::string &key) const {
    const std::lock_guard lock(mutex_);
    return key == "air_waits" ? std::to_string(airWaits_) : "";
}

void VirtualRadio::setClockSource(const std::string &source) {
    if (obeys("clock") && contains(listClockSources(), source)) clockSource_ = source;
}

VirtualRadio::Names VirtualRadio::listTimeSources() const {
    return habits_.pps == Pps::Works ? Names{"internal", "external"} : Names{};
}

void VirtualRadio::setTimeSource(const std::string &source) {
    if (obeys("time_source") && contains(listTimeSources(), source)) timeSource_ = source;
}

bool VirtualRadio::hasHardwareTime(const std::string &what) const {
    return what.empty() ? habits_.stamps != Stamps::None : what == "PPS" && habits_.pps == Pps::Works;
}

long long VirtualRadio::clockOffsetAt(long long hostNs) const {
    return nextOffsetFromNs_ && hostNs >= nextOffsetFromNs_ ? nextOffsetNs_ : clockOffsetNs_;
}

// The pulses come on the host's whole seconds.
long long VirtualRadio::getHardwareTime(const std::string &what) const {
    const std::lock_guard lock(mutex_);
    if (habits_.needsRateFirst && rate_ == 0) throw std::runtime_error("set the sample rate first");
    if (what == "PPS" && habits_.pps == Pps::Throws) throw std::invalid_argument("unknown time");
    if (what == "PPS" && (timeSource_ != "external" || !obeys("pulse"))) return 0;
    if (what.empty() && sampleZeroNs_) return toNs(wallClock_ ? wallClock_->now() : heardEnd_);
    const long long hostNs = what.empty() ? hostTimeNs() : hostTimeNs() / SECOND_NS * SECOND_NS;
    return hostNs + clockOffsetAt(hostNs);
}

void VirtualRadio::setHardwareTime(long long timeNs, const std::string &what) {
    const std::lock_guard lock(mutex_);
    if (what == "PPS" && habits_.pps == Pps::Throws) throw std::invalid_argument("unknown time");
    if (!obeys("set_time") || (what == "PPS" && habits_.pps == Pps::Ignored)) return;
    const long long nowNs = hostTimeNs();
    clockOffsetNs_ = clockOffsetAt(nowNs);
    nextOffsetFromNs_ = what == "PPS" ? (nowNs / SECOND_NS + 1) * SECOND_NS : nowNs;
    nextOffsetNs_ = timeNs - nextOffsetFromNs_;
    if (sampleZeroNs_ && what.empty()) *sampleZeroNs_ += timeNs - toNs(heardEnd_);
}

void VirtualRadio::doubleTime() {
    const long long nowNs = hostTimeNs(), offsetNs = clockOffsetAt(nowNs);
    clockOffsetNs_ = offsetNs + (nowNs + offsetNs);
    nextOffsetFromNs_ = 0;
}

long long VirtualRadio::toNs(int64_t sample) const {
    return sampleZeroNs_.value_or(0) + SoapySDR::ticksToTimeNs(sample, stampRate_);
}

int64_t VirtualRadio::toSample(long long timeNs) const {
    return SoapySDR::timeNsToTicks(timeNs - sampleZeroNs_.value_or(0), stampRate_);
}

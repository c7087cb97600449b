// How each driver behaves, and the faults that device arguments can add. See hardware/README.md.
#pragma once

#include <SoapySDR/Types.hpp>
#include <string>
#include <vector>

enum class Stamps { Hardware, HostCount, None };
enum class Loss { Code, Jump, Unreported };
enum class TimedStart { Allowed, Refused, Ignored };
enum class Pps { Works, Throws, Ignored };

struct Habits {
    std::string like = "sdrwsn";
    size_t rxChannels = 16, txChannels = 1, mtu = 8192;
    Stamps stamps = Stamps::Hardware;
    Loss loss = Loss::Code;
    TimedStart timedStart = TimedStart::Allowed;
    Pps pps = Pps::Works;
    std::vector<std::string> clockSources = {"internal", "external"};
    std::vector<SoapySDR::Range> rates = {{1e3, 1e9}};
    double zeroDbmGain = 50;   // The transmit gain at which full scale is about 0 dBm.
    double rateReadError = 0;  // Of the rate that is read back, as a fraction.
    double dcSpike = 0;
    bool timedTx = true, fullDuplex = true;
    bool hasStatus = true, acknowledges = true, reportsLate = true;
    bool severalChannelsNeedTimedStart = false, severalChannelsSpoilStamps = false;
    bool wraps = false, needsRateFirst = false;
    bool severalChannelsHalveClock = false;  // The time counter is not rescaled, so its time doubles.
    bool stampsByAskedRate = false, keepsRefusedRate = false;
    std::string bufferArgument;     // The stream argument that sets the MTU.
    bool mtuFollowsRate = false;
    size_t buffers = 64;            // How many MTUs of samples can wait for the reader.
    // On the wall clock, a read waits for all that it asked for, or for a whole buffer.
    bool fillsReads = false, fillsBuffers = false;
    // A timed burst leaves in whole buffers. Its end pads the last, and no burst may start in that.
    bool sendsTimedBuffers = false;
    size_t mutedTail = 0;           // The end of a burst, which is still in the filters, is lost.
    bool failsQuietly = false;     // Reads fail as a timeout, and writes as "3 samples sent".
    bool readsInWholeMtus = false;  // Nothing can be read until a whole buffer has filled.
    bool padsToMtu = false;         // The end of a burst is padded to whole buffers.
    size_t sendsIn = 0;             // If set, only whole blocks of this size leave.
    size_t sendQueue = 0;           // Delays each burst, and is thrown away by the next read.
};

// Happens on every `period`th occasion; never if that is zero.
struct Every {
    long period = 0, count = 0;
    bool now() { return period > 0 && ++count % period == 0; }
};

struct Faults {
    size_t maxRead = 0, maxWrite = 0;
    Every emptyRead, emptyWrite, earlyTimeout, writeTimeout, overflow, corruption, badStamp;
    Every late, underflow, failedWrite, overlongRead;
    long lostSamples = 1000, vanishAfterReads = 0;
    double rateStep = 0, frequencyStep = 0;
    std::string deafSetters;
};

Habits habitsFrom(const SoapySDR::Kwargs &args);
bool onWallClock(const SoapySDR::Kwargs &args);
Faults faultsFrom(const SoapySDR::Kwargs &args);

std::string textArgument(const SoapySDR::Kwargs &args, const std::string &key);
double numberArgument(const SoapySDR::Kwargs &args, const std::string &key, double otherwise = 0);

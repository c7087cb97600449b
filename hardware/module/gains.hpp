// The overall gain that each driver offers. Where models differ: a B200, a bladeRF 2.0, an R820T.
#pragma once

#include <SoapySDR/Constants.h>

#include <SoapySDR/Types.hpp>
#include <map>
#include <string>

inline SoapySDR::Range gainRangeDb(const std::string &like, int direction) {
    struct Ranges {
        SoapySDR::Range tx, rx;
    };
    static const std::map<std::string, Ranges> byDriver = {
        {"sdrwsn", {{0, 60}, {0, 60}}},
        {"uhd", {{0, 89.75}, {0, 76}}},
        {"lime", {{-12, 64}, {-12, 61}}},
        {"bladerf", {{-23.75, 66}, {-15, 60}}},
        {"plutosdr", {{0, 89}, {0, 73}}},
        {"hackrf", {{0, 61}, {0, 116}}},
        {"rtlsdr", {{0, 0}, {0, 49.6}}},
    };
    const Ranges &ranges = byDriver.at(like);
    return direction == SOAPY_SDR_TX ? ranges.tx : ranges.rx;
}

# Builds the SoapySDR module driver=sdrwsn. Needs: sudo apt-get install g++ libsoapysdr-dev libzmq3-dev
BUILD ?= build
CXXFLAGS ?= -O2 -Wall -Wextra
MODULE := $(BUILD)/libsdrwsnSupport.so
MODULE_FOLDER ?= /usr/local/lib/SoapySDR/modules0.8

.PHONY: install clean

$(MODULE): $(patsubst module/%.cpp,$(BUILD)/%.o,$(wildcard module/*.cpp))
	$(CXX) -shared -pthread $^ -o $@ $(LDFLAGS) -lSoapySDR -lzmq
	@echo 'Use it with: export SOAPY_SDR_PLUGIN_PATH=$(abspath $(BUILD))'

$(BUILD)/%.o: module/%.cpp $(wildcard module/*.hpp)
	@mkdir -p $(BUILD)
	$(CXX) -std=c++17 -fPIC -pthread $(CXXFLAGS) -c $< -o $@

install: $(MODULE)
	install -D -m 644 $< $(MODULE_FOLDER)/$(notdir $<)

clean:
	rm -rf $(BUILD)

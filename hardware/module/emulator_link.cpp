// A node's side of the exchange with the emulator, as docs/formats.md describes it.
#include <zmq.h>

#include <algorithm>
#include <chrono>
#include <cstring>
#include <fstream>
#include <stdexcept>
#include <thread>

#include "air.hpp"

namespace {

using Clock = std::chrono::steady_clock;
using namespace std::chrono_literals;

enum Mark : uint16_t { GAP = 1, END = 2, READY = 4, HELLO = 8, REFUSED = 16 };

struct Header {  // The wire is little-endian, as are all supported machines.
    char magic[4] = {'S', 'W', 'S', 'N'};
    uint16_t version = 1;
    uint16_t marks = 0;
    uint64_t sequence = 0;
    int64_t time = 0;
    uint64_t count = 0;
};
static_assert(sizeof(Header) == 32);

constexpr auto HELLO_INTERVAL = 500ms;
constexpr int64_t FILTER_MARGIN_SAMPLES = 16;
constexpr int64_t SILENCE_SAMPLES = 4096;

std::string readKey(const std::string &path) {
    std::string key;
    if (!(std::ifstream(path) >> key) || key.size() != 40) {
        throw std::runtime_error(path + " does not hold a CURVE key");
    }
    return key;
}

class EmulatorLink : public Air {
public:
    EmulatorLink(const std::string &address, const std::string &node, const std::string &keys)
        : address_(address),
          description_(R"({"stream": ")" + node + R"(", "type": "<c8", "shape": [1]})"),
          context_(zmq_ctx_new(), zmq_ctx_term),
          socket_(zmq_socket(context_.get(), ZMQ_DEALER), zmq_close) {
        setOption(ZMQ_LINGER, 500);
        setOption(ZMQ_IMMEDIATE, 1);
        setOption(ZMQ_HEARTBEAT_IVL, 500);
        setOption(ZMQ_HEARTBEAT_TIMEOUT, address.rfind("tcp:", 0) == 0 ? 10'000 : 0);
        setOption(ZMQ_CONNECT_TIMEOUT, 1000);
        setOption(ZMQ_IPV6, address.rfind("tcp://[", 0) == 0);
        if (!keys.empty()) {
            setOption(ZMQ_CURVE_SERVERKEY, readKey(keys + "/emulator.public"));
            const auto secret = readKey(keys + "/" + node + ".secret");
            // A public key that did not match would fail the handshake, with no word of why.
            char derived[41] = {};
            zmq_curve_public(derived, secret.c_str());
            setOption(ZMQ_CURVE_PUBLICKEY, derived);
            setOption(ZMQ_CURVE_SECRETKEY, secret);
        }
        watchHandshakes();
        if (zmq_connect(socket_.get(), address.c_str()) != 0) {
            throw std::runtime_error("cannot connect to " + address + ": " + zmq_strerror(errno));
        }
    }

    // Closing at once could drop bursts that are still queued, so wait for the emulator's answer.
    ~EmulatorLink() override {
        if (rate_ == 0 || ended_ || !send(END)) return;
        const auto deadline = Clock::now() + 500ms;
        Header header;
        std::string buffer;
        while (!(header.marks & END) && Clock::now() < deadline) take(header, buffer, 20);
    }

    bool receive(Samples &samples, long timeoutUs) override {
        if (ended_) return silence(samples);
        const auto deadline = Clock::now() + std::chrono::microseconds(timeoutUs);
        do {
            if (handshakes_) checkHandshakes();
            // Asking for more says that every burst up to now has been handed over.
            if (unanswered_ >= 0) send(READY, unanswered_);
            unanswered_ = -1;
            if (Clock::now() > lastContact_ + HELLO_INTERVAL && send(HELLO)) {
                lastContact_ = Clock::now();
            }
            Header header;
            std::string buffer;
            if (take(header, buffer, std::min(10L, timeoutUs / 1000)) && use(header, buffer, samples)) {
                return true;
            }
        } while (!ended_ && Clock::now() < deadline);
        return false;
    }

    void transmit(const Samples &burst) override {
        if (!ended_) send(0, burst.time, burst.values);
    }

    int64_t lead() const override { return FILTER_MARGIN_SAMPLES; }
    int64_t step() const override { return step_; }
    int64_t behind() const override { return behind_; }
    double rate() const override { return rate_; }
    double frequency() const override { return frequency_; }

private:
    void setOption(int option, int value) {
        zmq_setsockopt(socket_.get(), option, &value, sizeof value);
    }

    void setOption(int option, const std::string &key) {
        zmq_setsockopt(socket_.get(), option, key.c_str(), key.size() + 1);
    }

    void watchHandshakes() {
        const auto address = "inproc://handshakes";
        const int endings = ZMQ_EVENT_HANDSHAKE_SUCCEEDED | ZMQ_EVENT_HANDSHAKE_FAILED_NO_DETAIL |
                            ZMQ_EVENT_HANDSHAKE_FAILED_PROTOCOL | ZMQ_EVENT_HANDSHAKE_FAILED_AUTH;
        zmq_socket_monitor(socket_.get(), address, ZMQ_EVENT_CONNECTED | ZMQ_EVENT_DISCONNECTED | endings);
        // ZeroMQ's thread would wait for ever on a reader of events that is full or gone.
        handshakes_.reset(zmq_socket(context_.get(), ZMQ_PAIR), [watched = socket_.get()](void *events) {
            zmq_socket_monitor(watched, nullptr, 0);
            zmq_close(events);
        });
        const int noLimit = 0;
        zmq_setsockopt(handshakes_.get(), ZMQ_RCVHWM, &noLimit, sizeof noLimit);
        zmq_connect(handshakes_.get(), address);
    }

    // A peer of the wrong type is dropped in mid-handshake, with no event that says why.
    void checkHandshakes() {
        uint16_t event = 0;
        while (zmq_recv(handshakes_.get(), &event, sizeof event, ZMQ_DONTWAIT) >= 0) {
            zmq_recv(handshakes_.get(), nullptr, 0, 0);  // Its second frame, the address.
            if (event == ZMQ_EVENT_HANDSHAKE_SUCCEEDED) return handshakes_.reset();
            if (event == ZMQ_EVENT_DISCONNECTED && shakingHands_) {
                throw std::runtime_error(
                    address_ + " has the wrong ZeroMQ socket type for an emulator, which is a ROUTER; "
                    "give emulator= the address at which sdrwsn's emulator listens");
            }
            shakingHands_ = event == ZMQ_EVENT_CONNECTED;
        }
    }

    bool send(uint16_t marks, int64_t time = 0, const std::vector<Sample> &values = {}) {
        Header header;
        header.marks = marks;
        header.sequence = sequence_;
        header.time = time;
        header.count = values.size();
        const auto head = std::string(reinterpret_cast<char *>(&header), sizeof header) + description_;
        if (zmq_send(socket_.get(), head.data(), head.size(), ZMQ_SNDMORE | ZMQ_DONTWAIT) < 0) {
            // The link has no count of its own, so a burst leaves a gap for the emulator to count.
            sequence_ += !values.empty();
            return false;
        }
        sequence_++;
        return zmq_send(socket_.get(), values.data(), values.size() * sizeof(Sample), 0) >= 0;
    }

    bool take(Header &header, std::string &buffer, long timeoutMs) {
        zmq_pollitem_t item{socket_.get(), 0, ZMQ_POLLIN, 0};
        if (zmq_poll(&item, 1, timeoutMs) <= 0) return false;
        std::vector<std::string> frames;
        for (bool more = true; more;) {
            zmq_msg_t frame;
            zmq_msg_init(&frame);
            zmq_msg_recv(&frame, socket_.get(), 0);
            frames.emplace_back(static_cast<char *>(zmq_msg_data(&frame)), zmq_msg_size(&frame));
            more = zmq_msg_more(&frame);
            zmq_msg_close(&frame);
        }
        if (frames.size() != 2 || frames[0].size() < sizeof header) return false;
        std::memcpy(&header, frames[0].data(), sizeof header);
        buffer = std::move(frames[1]);
        lastContact_ = Clock::now();
        return true;
    }

    bool use(const Header &header, const std::string &buffer, Samples &samples) {
        if (header.version != Header().version) {
            throw std::runtime_error(
                "the emulator speaks wire version " + std::to_string(header.version) +
                ", and this module 1; rebuild the module");
        }
        if (header.marks & REFUSED) throw std::runtime_error("the emulator refused: " + buffer);
        if (header.marks & HELLO) {
            double facts[3] = {};
            std::memcpy(facts, buffer.data(), std::min(sizeof facts, buffer.size()));
            rate_ = facts[0];
            frequency_ = facts[1];
            step_ = static_cast<int64_t>(facts[2]);
            return false;
        }
        if (header.marks & END) {
            send(END);
            ended_ = true;
        }
        if (header.marks & READY) {
            unanswered_ = static_cast<int64_t>(header.sequence);
            airTime_ += step_;
        }
        if (header.count == 0) return false;
        // A node that hears nobody is sent no channels, and receives zeros.
        const size_t channels = std::max<size_t>(1, buffer.size() / sizeof(Sample) / header.count);
        samples = {header.time, channels, std::vector<Sample>(header.count * channels),
                   (header.marks & GAP) != 0};
        const size_t bytes = std::min(buffer.size(), samples.values.size() * sizeof(Sample));
        std::memcpy(static_cast<void *>(samples.values.data()), buffer.data(), bytes);
        end_ = samples.end();
        // The run's last step is short, and says nothing of the radio's clock.
        if (header.marks & READY && (!heard_ || samples.count() >= step_ - 1)) behind_ = airTime_ - end_;
        heard_ = true;
        return true;
    }

    // A radio does not stop when the others do: it goes on hearing nothing, in real time.
    bool silence(Samples &samples) {
        std::this_thread::sleep_until(lastContact_ + std::chrono::duration<double>(silent_ / rate_));
        samples = {end_, 1, std::vector<Sample>(std::min(step_, SILENCE_SAMPLES)), false};
        silent_ += samples.count();
        end_ = samples.end();
        return true;
    }

    const std::string address_, description_;
    std::unique_ptr<void, int (*)(void *)> context_, socket_;
    std::shared_ptr<void> handshakes_;  // Until the first one succeeds.
    Clock::time_point lastContact_;
    uint64_t sequence_ = 0;
    int64_t unanswered_ = -1, step_ = 0, end_ = 0, airTime_ = 0, behind_ = 0, silent_ = 0;
    double rate_ = 0, frequency_ = 0;
    bool heard_ = false, ended_ = false, shakingHands_ = false;
};

}  // namespace

std::unique_ptr<Air> attachToEmulator(
    const std::string &address, const std::string &node, const std::string &keys) {
    return std::make_unique<EmulatorLink>(address, node, keys);
}

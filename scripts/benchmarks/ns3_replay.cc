// Replays the movement and the packets of one of tunhop's radio scenarios in ns-3, and prints the outcome as JSON.
//
// ns3.py gives the scenario's settings as options. Each line of the input is one of:
//   waypoint NODE SECONDS X Y
//   packet SECONDS SOURCE DESTINATION

#include <ns3/aodv-module.h>
#include <ns3/core-module.h>
#include <ns3/internet-module.h>
#include <ns3/mobility-module.h>
#include <ns3/network-module.h>
#include <ns3/olsr-module.h>
#include <ns3/wifi-module.h>

#include <cmath>
#include <cstring>
#include <iostream>
#include <vector>

using namespace ns3;

namespace {

constexpr uint16_t DATA_PORT = 9;
constexpr double TRANSMIT_DBM = 30;
// As in tunhop's radio, power falls with the fourth power of the distance.
constexpr double PATH_LOSS_EXPONENT = 4;
// ns-3 ignores a signal below its sensitivity altogether, so that must lie under the threshold of carrier sense.
constexpr double SENSITIVITY_MARGIN_DB = 1;

struct Settings {
    std::string protocol;
    std::string rate;
    uint32_t nodes = 0;
    uint32_t retries = 0;
    uint32_t packet_size = 0;
    double duration = 0;
    double warm_up = 0;
    double range = 0;
    double carrier_sense_range = 0;
    double hello_interval = 0;
    double tc_interval = 0;
};

// Sends the packets, and counts what becomes of them.
class Tally {
  public:
    explicit Tally(const Settings& settings) : settings(settings) {}

    // Sends a packet that starts with its own number.
    void send(Ptr<Socket> socket, Ipv4Address destination) {
        uint32_t number = sent_at.size();
        std::vector<uint8_t> payload(std::max<size_t>(settings.packet_size, sizeof number));
        std::memcpy(payload.data(), &number, sizeof number);
        sent_at.push_back(Simulator::Now());
        has_arrived.push_back(false);
        socket->SendTo(Create<Packet>(payload.data(), payload.size()), 0, InetSocketAddress(destination, DATA_PORT));
    }

    void receive(Ptr<Socket> socket) {
        while (Ptr<Packet> packet = socket->Recv()) {
            uint32_t number = 0;
            packet->CopyData(reinterpret_cast<uint8_t*>(&number), sizeof number);
            if (!has_arrived[number]) {
                has_arrived[number] = true;
                delivered++;
                total_delay += Simulator::Now() - sent_at[number];
            }
        }
    }

    // Counts the UDP payload of each routing packet, as tunhop does. Interface 0 is the loopback.
    void count_transmission(Ptr<const Packet> original, Ptr<Ipv4>, uint32_t interface) {
        Ptr<Packet> packet = original->Copy();
        Ipv4Header ip;
        packet->RemoveHeader(ip);
        bool is_counted = interface > 0 && Simulator::Now() >= Seconds(settings.warm_up);
        if (is_counted && ip.GetProtocol() == UdpL4Protocol::PROT_NUMBER) {
            UdpHeader udp;
            packet->RemoveHeader(udp);
            control_bytes += udp.GetDestinationPort() == DATA_PORT ? 0 : packet->GetSize();
        }
    }

    void print() const {
        std::cout << "{\"sent\": " << sent_at.size() << ", \"delivered\": " << delivered
                  << ", \"total_delay_s\": " << total_delay.GetSeconds() << ", \"control_bytes\": " << control_bytes
                  << "}\n";
    }

  private:
    const Settings& settings;
    std::vector<Time> sent_at;
    std::vector<bool> has_arrived;
    uint64_t delivered = 0;
    Time total_delay;
    uint64_t control_bytes = 0;
};

Settings parse_options(int count, char** arguments) {
    Settings settings;
    CommandLine options;
    options.AddValue("protocol", "olsr or aodv", settings.protocol);
    options.AddValue("rate", "the name of an 802.11b rate", settings.rate);
    options.AddValue("nodes", "how many there are", settings.nodes);
    options.AddValue("retries", "of a unicast", settings.retries);
    options.AddValue("packet_size", "in bytes", settings.packet_size);
    options.AddValue("duration_s", "of the run", settings.duration);
    options.AddValue("warm_up_s", "in which control traffic is not counted", settings.warm_up);
    options.AddValue("range", "in metres", settings.range);
    options.AddValue("carrier_sense_range", "in metres", settings.carrier_sense_range);
    options.AddValue("hello_interval_s", "of OLSR", settings.hello_interval);
    options.AddValue("tc_interval_s", "of OLSR", settings.tc_interval);
    options.Parse(count, arguments);
    return settings;
}

double dbm_at(double metres) {
    return TRANSMIT_DBM - 10 * PATH_LOSS_EXPONENT * std::log10(metres);
}

NetDeviceContainer install_radios(const Settings& settings, const NodeContainer& nodes) {
    YansWifiChannelHelper channel;
    channel.SetPropagationDelay("ns3::ConstantSpeedPropagationDelayModel");
    channel.AddPropagationLoss("ns3::LogDistancePropagationLossModel", "Exponent", DoubleValue(PATH_LOSS_EXPONENT),
                               "ReferenceLoss", DoubleValue(0));
    double busy_dbm = dbm_at(settings.carrier_sense_range);
    YansWifiPhyHelper phy;
    phy.SetChannel(channel.Create());
    phy.Set("TxPowerStart", DoubleValue(TRANSMIT_DBM));
    phy.Set("TxPowerEnd", DoubleValue(TRANSMIT_DBM));
    phy.Set("CcaEdThreshold", DoubleValue(busy_dbm));
    phy.Set("CcaSensitivity", DoubleValue(busy_dbm));
    phy.Set("RxSensitivity", DoubleValue(busy_dbm - SENSITIVITY_MARGIN_DB));
    phy.SetPreambleDetectionModel("ns3::ThresholdPreambleDetectionModel", "MinimumRssi",
                                  DoubleValue(dbm_at(settings.range)));
    WifiHelper wifi;
    wifi.SetStandard(WIFI_STANDARD_80211b);
    wifi.SetRemoteStationManager("ns3::ConstantRateWifiManager", "DataMode", StringValue(settings.rate),
                                 "NonUnicastMode", StringValue(settings.rate), "ControlMode",
                                 StringValue("DsssRate1Mbps"), "MaxSsrc", UintegerValue(settings.retries + 1));
    WifiMacHelper mac;
    mac.SetType("ns3::AdhocWifiMac");
    return wifi.Install(phy, mac, nodes);
}

void install_routing(const Settings& settings, const NodeContainer& nodes) {
    OlsrHelper olsr;
    olsr.Set("HelloInterval", TimeValue(Seconds(settings.hello_interval)));
    olsr.Set("TcInterval", TimeValue(Seconds(settings.tc_interval)));
    // Like tunhop's baseline, AODV learns of broken links from the link layer alone.
    AodvHelper aodv;
    aodv.Set("EnableHello", BooleanValue(false));
    InternetStackHelper internet;
    if (settings.protocol == "aodv") {
        internet.SetRoutingHelper(aodv);
    } else {
        internet.SetRoutingHelper(olsr);
    }
    internet.Install(nodes);
}

// tunhop's radio has no ARP, so every node is told every other's hardware address.
void fill_arp_caches(const NetDeviceContainer& radios, const Ipv4InterfaceContainer& interfaces) {
    for (uint32_t node = 0; node < radios.GetN(); node++) {
        auto [ipv4, index] = interfaces.Get(node);
        Ptr<ArpCache> cache = ipv4->GetObject<Ipv4L3Protocol>()->GetInterface(index)->GetArpCache();
        for (uint32_t other = 0; other < radios.GetN(); other++) {
            ArpCache::Entry* entry = cache->Add(interfaces.GetAddress(other));
            entry->SetMacAddress(radios.Get(other)->GetAddress());
            entry->MarkPermanent();
        }
    }
}

std::vector<Ptr<Socket>> open_sockets(const NodeContainer& nodes, Tally& tally) {
    std::vector<Ptr<Socket>> sockets;
    for (uint32_t node = 0; node < nodes.GetN(); node++) {
        Ptr<Socket> socket = Socket::CreateSocket(nodes.Get(node), UdpSocketFactory::GetTypeId());
        socket->Bind(InetSocketAddress(Ipv4Address::GetAny(), DATA_PORT));
        socket->SetRecvCallback(MakeCallback(&Tally::receive, &tally));
        sockets.push_back(socket);
    }
    return sockets;
}

} // namespace

int main(int count, char** arguments) {
    Settings settings = parse_options(count, arguments);
    NodeContainer nodes(settings.nodes);
    MobilityHelper mobility;
    mobility.SetMobilityModel("ns3::WaypointMobilityModel");
    mobility.Install(nodes);
    NetDeviceContainer radios = install_radios(settings, nodes);
    install_routing(settings, nodes);
    Ipv4InterfaceContainer interfaces = Ipv4AddressHelper("10.0.0.0", "255.255.0.0").Assign(radios);
    fill_arp_caches(radios, interfaces);

    Tally tally(settings);
    std::vector<Ptr<Socket>> sockets = open_sockets(nodes, tally);
    Config::ConnectWithoutContext("/NodeList/*/$ns3::Ipv4L3Protocol/Tx",
                                  MakeCallback(&Tally::count_transmission, &tally));
    std::string kind;
    while (std::cin >> kind) {
        uint32_t node = 0;
        double seconds = 0;
        if (kind == "waypoint") {
            Vector place;
            std::cin >> node >> seconds >> place.x >> place.y;
            nodes.Get(node)->GetObject<WaypointMobilityModel>()->AddWaypoint(Waypoint(Seconds(seconds), place));
        } else {
            uint32_t destination = 0;
            std::cin >> seconds >> node >> destination;
            Simulator::ScheduleWithContext(node, Seconds(seconds), &Tally::send, &tally, sockets[node],
                                           interfaces.GetAddress(destination));
        }
    }
    Simulator::Stop(Seconds(settings.duration));
    Simulator::Run();
    tally.print();
    Simulator::Destroy();
}

//! Three machines on a bridge, each with a member of etcd.

use anyhow::Result;
use penstock_lab::Host;
use penstock_lab::etcd::Etcd;

pub const ADDRESSES: [&str; 3] = ["192.0.2.11", "192.0.2.12", "192.0.2.13"];

/// A bridge, on which it has 192.0.2.1.
pub struct Hub(pub Host);

impl Hub {
    pub fn new() -> Result<Self> {
        let host = Host::new()?;
        host.sh("ip link add lan address 02:00:00:00:00:01 type bridge")?;
        host.configure("lan", &["192.0.2.1/24"]).map(|()| Self(host))
    }

    pub fn plug(&self, address: &str) -> Result<Host> {
        let (host, port) = (Host::new()?, format!("p{address}"));
        self.0.connect((&port, &[]), &host, ("eth0", &[&format!("{address}/24")]))?;
        self.0.sh(format!("ip link set {port} master lan"))?;
        host.sh("ip route add default via 192.0.2.1").map(|_| host)
    }

    pub fn fleet(&self) -> Result<(Etcd, Vec<Host>)> {
        let hosts = ADDRESSES.iter().map(|at| self.plug(at)).collect::<Result<Vec<_>>>()?;
        Ok((Etcd::start(&Vec::from_iter(hosts.iter().zip(ADDRESSES)))?, hosts))
    }
}

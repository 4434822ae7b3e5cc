//! The mesh as a graph, for the programs that draw or simulate one.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use serde::Deserialize;
use serde_json::{Value, json};
use wire::wmrp::{DEFAULT_COST, VERSION};

use crate::table::Table;

#[derive(Deserialize)]
pub struct Link {
    pub source: u32,
    pub target: u32,
    pub cost: u16,
}

pub struct Graph {
    /// The node that was asked.
    pub own: u32,
    pub nodes: BTreeSet<u32>,
    pub links: Vec<Link>,
}

impl Graph {
    /// From the tables of those names.
    pub fn new(status: &Table, topology: &Table) -> Result<Self> {
        #[derive(Deserialize)]
        struct Status {
            node_id: u32,
        }
        let own = status.parse::<Status>()?.pop().context("the daemon has no status")?.node_id;
        let links: Vec<Link> = topology.parse()?;
        let nodes = links.iter().flat_map(|link| [link.source, link.target]).chain([own]).collect();
        Ok(Self { own, nodes, links })
    }

    pub fn to_dot(&self) -> String {
        let links = self.links.iter().map(|&Link { source, target, cost }| match cost {
            DEFAULT_COST => format!("    {source} -- {target};\n"),
            _ => format!("    {source} -- {target} [label={cost}];\n"),
        });
        let (own, links) = (self.own, links.collect::<String>());
        format!("graph mesh {{\n    overlap=false;\n    {own} [style=filled];\n{links}}}\n")
    }

    pub fn to_netjson(&self) -> String {
        let node = |id: &u32| json!({ "id": id.to_string() });
        let link = |&Link { source, target, cost }| json!({ "source": source.to_string(), "target": target.to_string(), "cost": cost });
        let graph = json!({
            "type": "NetworkGraph",
            "protocol": "WMRP",
            "version": VERSION.to_string(),
            "metric": "cost",
            "router_id": self.own.to_string(),
            "nodes": self.nodes.iter().map(node).collect::<Value>(),
            "links": self.links.iter().map(link).collect::<Value>(),
        });
        format!("{graph:#}\n")
    }
}

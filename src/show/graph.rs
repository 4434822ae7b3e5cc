//! The mesh as a graph, for the programs that draw or simulate one.

use std::collections::BTreeSet;

use anyhow::Result;
use serde_json::{Value, json};
use wire::wmrp::{DEFAULT_COST, VERSION};

use crate::rows::{LinkRow, StatusRow};
use crate::table::Table;

pub struct Graph {
    /// The ID of the node whose daemon was asked.
    pub own: u32,
    pub nodes: BTreeSet<u32>,
    pub links: Vec<LinkRow>,
}

impl Graph {
    pub fn new(status: &StatusRow, topology: &Table) -> Result<Self> {
        let own = status.node_id;
        let links: Vec<LinkRow> = topology.parse()?;
        let nodes = links.iter().flat_map(|link| [link.source, link.target]).chain([own]).collect();
        Ok(Self { own, nodes, links })
    }

    pub fn to_dot(&self) -> String {
        let links = self.links.iter().map(|&LinkRow { source, target, cost }| match cost {
            DEFAULT_COST => format!("    {source} -- {target};\n"),
            _ => format!("    {source} -- {target} [label={cost}];\n"),
        });
        let links: String = links.collect();
        let own = self.own;
        format!("graph mesh {{\n    overlap=false;\n    {own} [style=filled];\n{links}}}\n")
    }

    pub fn to_netjson(&self) -> String {
        let node = |id: &u32| json!({ "id": id.to_string() });
        let link = |&LinkRow { source, target, cost }| json!({ "source": source.to_string(), "target": target.to_string(), "cost": cost });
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

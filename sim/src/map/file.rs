//! Maps in meshnet-lab's JSON and in NetJSON.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use super::{Link, Map};
use crate::Millis;

/// For each direction, the fields that may give the share delivered.
/// OLSR's link quality applies to what the source receives.
const QUALITIES: [[&str; 2]; 2] =
    [["source_tq", "neighbor_link_quality"], ["target_tq", "link_quality"]];
const MAX_DELAY: f64 = 1000.0;

impl Map {
    pub fn parse(text: &str) -> Result<Self> {
        ensure!(!text.trim().is_empty(), "the file is empty");
        let document: Value = serde_json::from_str(text).context("this is not JSON")?;
        let graph: &Value = graph_in(&document)?;
        let links: &[Value] = graph["links"]
            .as_array()
            .context("there is no \"links\" array, as meshnet-lab and NetJSON maps have")?;
        let nodes: &[Value] = match &graph["nodes"] {
            Value::Null => &[],
            nodes => nodes.as_array().context("\"nodes\" is not an array")?,
        };
        let metric: &str = graph["metric"].as_str().unwrap_or_default();
        let mut reader = Reader { etx: metric.to_lowercase().contains("etx"), ..Reader::default() };
        for (index, node) in nodes.iter().enumerate() {
            reader.add_node(node).with_context(|| format!("nodes[{index}]"))?;
        }
        for (index, link) in links.iter().enumerate() {
            reader.add_link(link).with_context(|| format!("links[{index}]"))?;
        }
        reader.map.check()?;
        Ok(reader.map)
    }
}

fn graph_in(document: &Value) -> Result<&Value> {
    let Some(members) = document["collection"].as_array() else { return Ok(document) };
    let graphs: Vec<&Value> = members.iter().filter(|it| it["type"] == "NetworkGraph").collect();
    match graphs[..] {
        [graph] => Ok(graph),
        _ => bail!("the collection has {} NetworkGraphs: give a file with one", graphs.len()),
    }
}

#[derive(Default)]
struct Reader {
    map: Map,
    /// Each node's index, by its ID or any other address that it has.
    nodes: HashMap<String, usize>,
    /// Each link's index, by its two nodes, the lower first.
    links: HashMap<(usize, usize), usize>,
    /// Whether a link's cost is its expected transmission count.
    etx: bool,
}

impl Reader {
    fn add_node(&mut self, node: &Value) -> Result<()> {
        let index: usize = self.node(name(node, "id")?);
        for address in node["local_addresses"].as_array().into_iter().flatten() {
            if let Some(address) = address.as_str() {
                self.nodes.entry(address.trim().into()).or_insert(index);
            }
        }
        Ok(())
    }

    fn node(&mut self, name: String) -> usize {
        *self.nodes.entry(name).or_insert_with_key(|name| {
            self.map.names.push(name.clone());
            self.map.names.len() - 1
        })
    }

    /// Of several links between two nodes, or one listed from both ends, the best is kept.
    fn add_link(&mut self, value: &Value) -> Result<()> {
        let (a, b) = (self.node(name(value, "source")?), self.node(name(value, "target")?));
        let link = Link {
            ends: [a, b],
            delivery: [self.delivery(value, QUALITIES[0])?, self.delivery(value, QUALITIES[1])?],
            delay: delay(value)?,
        };
        let round_trip = |link: &Link| link.delivery[0] * link.delivery[1];
        match self.links.entry((a.min(b), a.max(b))) {
            _ if a == b => {}
            Entry::Vacant(entry) => {
                entry.insert(self.map.links.len());
                self.map.links.push(link);
            }
            Entry::Occupied(entry) => {
                let known: &mut Link = &mut self.map.links[*entry.get()];
                if round_trip(&link) > round_trip(known) {
                    *known = link;
                }
            }
        }
        Ok(())
    }

    fn delivery(&self, link: &Value, fields: [&str; 2]) -> Result<f32> {
        for field in fields {
            if let Some(share) = number(link, field)? {
                ensure!((0.0..=1.0).contains(&share), "\"{field}\" is {share}, not from 0 to 1");
                return Ok(share as f32);
            }
        }
        match if self.etx { number(link, "cost")? } else { None } {
            None => Ok(1.0),
            // OLSR gives a wired link a cost of 0.1.
            Some(cost) if cost > 0.0 => Ok(cost.max(1.0).sqrt().recip() as f32),
            Some(cost) => bail!("\"cost\" is {cost}, and an ETX is above 0"),
        }
    }
}

/// The name of a node. 7, 7.0 and "7" are the same name.
fn name(object: &Value, field: &str) -> Result<String> {
    match &object[field] {
        Value::String(text) if !text.trim().is_empty() => Ok(text.trim().into()),
        Value::Number(number) => Ok(number.to_string().trim_end_matches(".0").into()),
        Value::Null => bail!("there is no \"{field}\""),
        other => bail!("\"{field}\" is {}, not a name or a number", excerpt(other)),
    }
}

fn delay(link: &Value) -> Result<Option<Millis>> {
    let Some(delay) = number(link, "delay_ms")? else { return Ok(None) };
    ensure!(
        (0.0..=MAX_DELAY).contains(&delay),
        "\"delay_ms\" is {delay}, not from 0 to {MAX_DELAY}"
    );
    Ok(Some(delay.round() as Millis))
}

/// A field of a link, or of its `properties`.
fn number(link: &Value, field: &str) -> Result<Option<f64>> {
    let places: [&Value; 2] = [&link[field], &link["properties"][field]];
    let Some(value) = places.into_iter().find(|value| !value.is_null()) else { return Ok(None) };
    let number: Option<f64> = value.as_f64().or_else(|| value.as_str()?.trim().parse().ok());
    number.map(Some).with_context(|| format!("\"{field}\" is {}, not a number", excerpt(value)))
}

fn excerpt(value: &Value) -> String {
    value.to_string().chars().take(40).collect()
}

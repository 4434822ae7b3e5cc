//! Maps in meshnet-lab's JSON, in NetJSON, and in the JSON of `rbridge show topology`.
//!
//! A rate or a cost that cannot be used is a warning and not an error. Other programs give
//! those fields meanings of their own, and the rest of such a map can still be simulated.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::Value;
use wire::wmrp::DEFAULT_COST;

use super::{Link, Map, parse_rate};
use crate::Millis;

/// For each direction, the fields that may give the share delivered.
/// OLSR's link quality applies to what the source receives.
const QUALITIES: [[&str; 2]; 2] =
    [["source_tq", "neighbor_link_quality"], ["target_tq", "link_quality"]];
/// The fields that may give the rate, each with whether its name says that a bare number is in Mbit/s.
const RATES: [(&str, bool); 3] = [("rate_mbps", true), ("bandwidth_mbit", true), ("rate", false)];
const MAX_DELAY: f64 = 1000.0;

impl Map {
    pub fn parse(text: &str) -> Result<Self> {
        ensure!(!text.trim().is_empty(), "the file is empty");
        let document: Value = serde_json::from_str(text).context("this is not JSON")?;
        let graph: &Value = graph_in(&document)?;
        let links: &[Value] = (graph.as_array().or(graph["links"].as_array()))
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
            reader.add_link(index, link).with_context(|| format!("links[{index}]"))?;
        }
        reader.set_costs();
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
    /// Each link's cost in the map's own metric, unless that is ETX.
    costs: Vec<Option<f64>>,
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
    fn add_link(&mut self, index: usize, value: &Value) -> Result<()> {
        let (a, b) = (self.node(name(value, "source")?), self.node(name(value, "target")?));
        let link = Link {
            ends: [a, b],
            delivery: [self.delivery(value, QUALITIES[0])?, self.delivery(value, QUALITIES[1])?],
            delay: delay(value)?,
            rate_kbps: self.warn_on_error(index, rate(value)),
            cost: None,
        };
        let cost: Option<f64> =
            if self.etx { None } else { self.warn_on_error(index, cost(value)) };
        let merit = |link: &Link, cost: Option<f64>| {
            let round_trip: f32 = link.delivery[0] * link.delivery[1];
            (round_trip, cost.map(|cost| -cost), link.rate_kbps.unwrap_or(u32::MAX))
        };
        match self.links.entry((a.min(b), a.max(b))) {
            _ if a == b => {}
            Entry::Vacant(entry) => {
                entry.insert(self.map.links.len());
                self.map.links.push(link);
                self.costs.push(cost);
            }
            Entry::Occupied(entry) => {
                let known: usize = *entry.get();
                if merit(&link, cost) > merit(&self.map.links[known], self.costs[known]) {
                    (self.map.links[known], self.costs[known]) = (link, cost);
                }
            }
        }
        Ok(())
    }

    fn warn_on_error<T>(&mut self, link: usize, field: Result<Option<T>>) -> Option<T> {
        field.unwrap_or_else(|error| {
            self.map.warnings.push(format!("links[{link}]: {error}; the field is ignored"));
            None
        })
    }

    /// Gives the links their costs. Costs that a port could not have are scaled, all by one factor.
    fn set_costs(&mut self) {
        let costs = || self.costs.iter().copied().flatten();
        let most = f64::from(u16::MAX);
        let mut factor: f64 = 1.0;
        if costs().any(|cost| cost.fract() != 0.0 || cost > most) {
            let least: f64 = costs().fold(f64::INFINITY, f64::min);
            factor = f64::from(DEFAULT_COST) / least;
            self.map.warnings.push(format!(
                "the costs are not all whole numbers up to {most}, so they are scaled: \
                 {least} becomes {DEFAULT_COST}, and none becomes more than {most}"
            ));
        }
        for (link, cost) in self.map.links.iter_mut().zip(&self.costs) {
            link.cost = cost.map(|cost| (cost * factor).round() as u16);
        }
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

fn cost(link: &Value) -> Result<Option<f64>> {
    let Some(cost) = number(link, "cost")? else { return Ok(None) };
    ensure!(cost > 0.0 && cost.is_finite(), "\"cost\" is {cost}, not a number above 0");
    Ok(Some(cost))
}

fn rate(link: &Value) -> Result<Option<u32>> {
    for (field, is_in_mbit) in RATES {
        let Some(value) = lookup(link, field) else { continue };
        let text: String = value.as_str().map_or_else(|| value.to_string(), String::from);
        ensure!(
            is_in_mbit || text.trim().parse::<f64>().is_err(),
            "\"{field}\" is {}, with no unit such as mbit",
            excerpt(value)
        );
        let explain = |rule: &str| anyhow!("\"{field}\" is {}, but {rule}", excerpt(value));
        return parse_rate(&text).map(Some).map_err(explain);
    }
    Ok(None)
}

/// A field of a link, or of its `properties`.
fn lookup<'a>(link: &'a Value, field: &str) -> Option<&'a Value> {
    [&link[field], &link["properties"][field]].into_iter().find(|value| !value.is_null())
}

fn number(link: &Value, field: &str) -> Result<Option<f64>> {
    let Some(value) = lookup(link, field) else { return Ok(None) };
    let number: Option<f64> = value.as_f64().or_else(|| value.as_str()?.trim().parse().ok());
    number.map(Some).with_context(|| format!("\"{field}\" is {}, not a number", excerpt(value)))
}

fn excerpt(value: &Value) -> String {
    value.to_string().chars().take(40).collect()
}

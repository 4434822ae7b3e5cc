//! A period of activity: faults, roaming terminals, buses on their rounds, and traffic.

use std::collections::VecDeque;

use crate::{Action, Break, Map, Millis, Network, SECOND};

const MINUTE: Millis = 60 * SECOND;
/// Long enough for some faults to outlast a neighbour's hold time, and others not.
const LONGEST_FAULT: Millis = 20 * SECOND;

#[derive(Clone, Debug)]
pub struct Activity {
    pub duration: Millis,
    pub faults_per_minute: u32,
    pub roams_per_minute: u32,
    /// Each frame goes between two terminals that are picked at random.
    pub frames_per_second: u32,
    /// A bus moves to a neighbouring stop this often.
    pub dwell: Millis,
    /// For this much of `dwell`, the bus has no link.
    pub travel: Millis,
    pub handover: Break,
}

impl Default for Activity {
    fn default() -> Self {
        Self {
            duration: MINUTE,
            faults_per_minute: 0,
            roams_per_minute: 0,
            frames_per_second: 1000,
            dwell: 30 * SECOND,
            travel: 0,
            handover: Break::Carrier,
        }
    }
}

impl Activity {
    /// Schedules all the actions on the network. By the end, every fault has been mended.
    pub fn schedule(&self, map: &Map, network: &mut Network, seed: u64) {
        let mut planner = Planner {
            activity: self,
            map,
            neighbors: map.neighbors(),
            network,
            random: fastrand::Rng::with_seed(seed),
        };
        planner.repeat(self.faults_per_minute, MINUTE, Planner::fault);
        (map.links.len()..planner.network.link_count()).for_each(|link| planner.drive(link));
        if !planner.network.homes.is_empty() {
            planner.repeat(self.roams_per_minute, MINUTE, Planner::roam);
            planner.repeat(self.frames_per_second, SECOND, Planner::send);
        }
    }
}

struct Planner<'a> {
    activity: &'a Activity,
    map: &'a Map,
    neighbors: Vec<Vec<usize>>,
    network: &'a mut Network,
    random: fastrand::Rng,
}

impl Planner<'_> {
    fn repeat(&mut self, rate: u32, per: Millis, plan: fn(&mut Self, Millis)) {
        for _ in 0..(u64::from(rate) * self.activity.duration).div_ceil(per) {
            let at: Millis = self.random.u64(..self.activity.duration);
            plan(self, at);
        }
    }

    fn fault(&mut self, at: Millis) {
        let until: Millis = self.activity.duration.min(at + self.random.u64(1..=LONGEST_FAULT));
        let node: usize = self.random.usize(..self.network.node_count());
        let link: usize = self.random.usize(..self.map.links.len());
        let (links, kind): (Vec<usize>, Break) = match self.random.u8(..5) {
            0 => return self.network.schedule(at, Action::Boot(node)),
            1 => {
                self.network.schedule(at, Action::Fail(node));
                return self.network.schedule(until, Action::Boot(node));
            }
            2 => (vec![link], Break::Carrier),
            3 => (vec![link], Break::Silent),
            _ => (self.border(), Break::Silent),
        };
        for link in links {
            self.network.schedule(at, Action::Cut(link, kind));
            self.network.schedule(until, Action::Mend(link, kind));
        }
    }

    /// The links around a district of up to half the map.
    fn border(&mut self) -> Vec<usize> {
        let count: usize = self.neighbors.len();
        let mut room: usize = self.random.usize(1..=count / 2);
        let mut inside: Vec<bool> = vec![false; count];
        let mut pending: VecDeque<usize> = [self.random.usize(..count)].into();
        while let Some(node) = pending.pop_front().filter(|_| room > 0) {
            if !std::mem::replace(&mut inside[node], true) {
                room -= 1;
                pending.extend(&self.neighbors[node]);
            }
        }
        let crosses = |[a, b]: [usize; 2]| inside[a] != inside[b];
        (0..self.map.links.len()).filter(|link| crosses(self.map.links[*link].ends)).collect()
    }

    /// A bus follows the map's links, and turns back only at a dead end.
    fn drive(&mut self, link: usize) {
        let Activity { duration, dwell, travel, handover, .. } = *self.activity;
        let mut stop: usize = self.network.net.links[link].ends()[1].node;
        let mut last: usize = stop;
        for at in (self.random.u64(..dwell)..duration).step_by(dwell as usize) {
            let onward: Vec<usize> =
                self.neighbors[stop].iter().copied().filter(|next| *next != last).collect();
            (last, stop) = (stop, self.random.choice(onward).unwrap_or(last));
            self.network.schedule(at, Action::Cut(link, handover));
            self.network.schedule(at, Action::Drive { link, stop });
            self.network.schedule(duration.min(at + travel), Action::Mend(link, handover));
        }
    }

    fn roam(&mut self, at: Millis) {
        let terminal: usize = self.terminal();
        let to: usize = self.random.usize(..self.network.node_count());
        self.network.schedule(at, Action::Roam { terminal, to });
    }

    fn send(&mut self, at: Millis) {
        let (from, to) = (self.terminal(), self.terminal());
        self.network.schedule(at, Action::Send { from, to });
    }

    fn terminal(&mut self) -> usize {
        self.random.usize(..self.network.homes.len())
    }
}

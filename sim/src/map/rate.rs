//! A link's rate, as a map or a flag writes it.

/// Each unit in kbit/s. `mbps` is left out, because tc takes it for megabytes.
const UNITS: [(&str, f64); 3] = [("kbit", 1.0), ("mbit", 1e3), ("gbit", 1e6)];
const MAX_KBPS: f64 = 1e9;

/// Reads a number of Mbit/s, or a number with a unit, as in `500kbit`. Returns kbit/s.
pub fn parse_rate(text: &str) -> Result<u32, &'static str> {
    let text: String = text.trim().to_lowercase();
    let text: &str = text.strip_suffix("/s").unwrap_or(&text);
    let with_unit = UNITS.iter().find_map(|(unit, kbps)| Some((text.strip_suffix(unit)?, *kbps)));
    let (number, unit): (&str, f64) = with_unit.unwrap_or((text, 1e3));
    let kbps: Option<f64> = number.trim().parse::<f64>().ok().map(|number| number * unit);
    kbps.filter(|kbps| (1.0..=MAX_KBPS).contains(kbps))
        .map(|kbps| kbps.round() as u32)
        .ok_or("a rate is written like 54mbit or 0.5mbit, and is from 1kbit to 1000gbit")
}

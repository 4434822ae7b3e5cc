//! Prefix filters.

use std::fmt;
use std::str::FromStr;

use ipnet::Ipv6Net;

/// `permit PREFIX` or `deny PREFIX`. It matches that prefix alone, or with `ge N`
/// and `le N` the prefixes inside it whose length is in that range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rule {
    permit: bool,
    prefix: Ipv6Net,
    shortest: u8,
    longest: u8,
}

/// The first rule that matches decides. If none does, a prefix passes only a filter that has no `permit`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Filter(pub Vec<Rule>);

impl Filter {
    pub fn permits(&self, prefix: Ipv6Net) -> bool {
        let matches = |rule: &&Rule| {
            rule.prefix.contains(&prefix)
                && (rule.shortest..=rule.longest).contains(&prefix.prefix_len())
        };
        self.0
            .iter()
            .find(matches)
            .map_or_else(|| self.0.iter().all(|rule| !rule.permit), |rule| rule.permit)
    }
}

impl FromStr for Rule {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let fault = |cause: &str| format!("\"{text}\": {cause}");
        let lower = text.to_lowercase();
        let words: Vec<&str> = lower.split_whitespace().collect();
        let (action, prefix, ge, le) = match words[..] {
            [action @ ("permit" | "deny"), prefix, ref bounds @ ..] => match *bounds {
                [] => (action, prefix, None, None),
                ["ge", ge] => (action, prefix, Some(ge), Some("128")),
                ["le", le] => (action, prefix, None, Some(le)),
                ["ge", ge, "le", le] => (action, prefix, Some(ge), Some(le)),
                _ => return Err(fault("only \"ge N\" and \"le N\" may follow the prefix")),
            },
            _ => return Err(fault("a rule is \"permit\" or \"deny\" and then a prefix")),
        };
        let prefix =
            prefix.parse::<Ipv6Net>().map_err(|_| fault("that is no IPv6 prefix"))?.trunc();
        let length =
            |word: Option<&str>| word.map_or(Some(prefix.prefix_len()), |word| word.parse().ok());
        match (length(ge), length(le)) {
            (Some(shortest), Some(longest))
                if [prefix.prefix_len(), shortest, longest, 128].is_sorted() =>
            {
                Ok(Self { permit: action == "permit", prefix, shortest, longest })
            }
            _ => Err(fault("the lengths must rise from the prefix's own to at most 128")),
        }
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", if self.permit { "permit" } else { "deny" }, self.prefix)?;
        for (word, length) in [("ge", self.shortest), ("le", self.longest)] {
            if length > self.prefix.prefix_len() {
                write!(f, " {word} {length}")?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn permits(rules: &[&str], prefix: &str) -> bool {
        Filter(rules.iter().map(|rule| rule.parse().unwrap()).collect())
            .permits(prefix.parse().unwrap())
    }

    #[test]
    fn the_first_match_decides() {
        let rules = ["deny fd00:1::/32", "permit fd00::/8 ge 32 le 48"];
        let passed = ["fd00:1::/32", "fd00:1::/48", "fd00::/24", "fd00::/64", "fe00::/32"]
            .map(|it| permits(&rules, it));
        assert_eq!(passed, [false, true, false, false, false]);
        assert!(
            permits(&[], "::/0")
                && permits(&["deny ::/0"], "fd00::/8")
                && !permits(&["deny ::/0 le 128"], "fd00::/8")
        );
    }

    #[test]
    fn rules_print_as_they_parse_and_bad_ones_are_refused() {
        for text in ["permit ::/0", "deny fd00::/8 le 48", "permit fd00::/8 ge 32 le 128"] {
            assert_eq!(text.parse::<Rule>().unwrap().to_string(), text);
        }
        for text in [
            "",
            "allow ::/0",
            "permit 10.0.0.0/8",
            "deny fd00::/8 le 4",
            "deny ::/0 ge 9 le 8",
            "deny ::/0 le",
        ] {
            assert!(text.parse::<Rule>().is_err(), "{text}");
        }
    }
}

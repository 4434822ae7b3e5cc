//! Checks today's hand-over message against those that the releases wrote, which are in `tests/released`.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use super::{Change, HandoverState};

/// Fails unless `today` has every value of `recorded` in the same place. `today` may have more fields.
fn assert_kept(place: &str, recorded: &Value, today: &Value) {
    match (recorded, today) {
        (Value::Object(fields), Value::Object(_)) => {
            for (name, value) in fields {
                assert_kept(&format!("{place}.{name}"), value, &today[name]);
            }
        }
        (Value::Array(items), Value::Array(others)) if items.len() == others.len() => {
            for (index, (item, other)) in items.iter().zip(others).enumerate() {
                assert_kept(&format!("{place}[{index}]"), item, other);
            }
        }
        _ => assert_eq!(recorded, today, "{place} has changed"),
    }
}

#[test]
fn the_hand_over_of_every_release_is_read_whole() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released");
    let entries = fs::read_dir(root).unwrap().map(|entry| entry.unwrap().path());
    let files: Vec<_> =
        entries.filter(|it| it.is_dir()).map(|it| it.join("hand-over.txt")).collect();
    assert!(!files.is_empty());
    for file in files {
        let name = file.display();
        let text = fs::read_to_string(&file).unwrap();
        let (descriptors, message) = text.split_once(" descriptors\n").unwrap();
        let read: HandoverState =
            serde_json::from_str(message).unwrap_or_else(|it| panic!("{name}: {it}"));
        assert!(!read.ports.is_empty() && !read.changes.is_empty(), "{name} has too little in it");
        assert_eq!(read.descriptors().to_string(), descriptors, "the descriptors of {name}");
        assert_kept(&format!("{name}: "), &serde_json::from_str(message).unwrap(), &json!(read));
    }
}

/// A veth has no offload to turn off, so no recording has this change. The form is release 1's.
#[test]
fn an_offload_that_a_release_turned_off_is_read() {
    let written = r#"{"OffloadOff":{"interface":"eth0","feature":"rx-lro"}}"#;
    let change = Change::OffloadOff { interface: "eth0".into(), feature: "rx-lro".into() };
    assert_eq!(serde_json::from_str::<Change>(written).unwrap(), change);
}

//! The rows of the tables that the daemon answers with. The daemon builds them and every client reads them.
//!
//! A row's fields are its table's columns, in order. Their names are the JSON fields, which never change.
//! A column that was added after a release is an `Option`, so that a client can read an older daemon's table.

/// Declares an enum whose variants are written as words, such as `two-way`.
/// With `from`, it converts from another enum that has the same variants.
macro_rules! words {
    ($name:ident { $($variant:ident),* }) => {
        #[derive(Clone, PartialEq, Serialize, Deserialize)]
        #[serde(rename_all = "kebab-case")]
        pub enum $name {
            $($variant,)*
            /// A word that only a newer daemon knows.
            #[serde(untagged)]
            Other(String),
        }
    };
    ($name:ident from $source:ty { $($variant:ident),* }) => {
        words!($name { $($variant),* });

        impl From<$source> for $name {
            fn from(source: $source) -> Self {
                match source { $(<$source>::$variant => Self::$variant,)* }
            }
        }
    };
}

mod mesh;
mod ports;
mod routes;

pub use mesh::*;
pub use ports::*;
pub use routes::*;

/// The word by which a table shows an enum's variant.
pub fn word(variant: impl serde::Serialize) -> String {
    std::fmt::from_fn(|f| variant.serialize(f)).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_word_of_a_newer_daemon_is_read_and_shown_unchanged() {
        let read = |text: &str| serde_json::from_value::<LinkState>(text.into()).unwrap();
        assert!(read("two-way") == LinkState::TwoWay);
        assert_eq!([word(read("two-way")), word(read("dormant"))], ["two-way", "dormant"]);
    }
}

//! What `show` prints: a table, aligned for people or as JSON for programs.

use std::io::{self, Write};

use serde::de::{DeserializeOwned, Error, Visitor};
use serde::{Deserialize, Deserializer, Serialize, forward_to_deserialize_any};
use serde_json::ser::{Formatter, Serializer};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Table {
    columns: Vec<String>,
    /// Each row is a JSON array. As `Value`s, a full routing table would cost the daemon 400 MB.
    rows: Vec<Box<RawValue>>,
    /// The text form leaves out the rows in which every number is zero.
    sparse: bool,
}

impl Table {
    /// `R` is a struct with named fields, none flattened or skipped. Its fields are the columns.
    pub fn of<R: Serialize + DeserializeOwned>(rows: impl IntoIterator<Item = R>) -> Self {
        let mut columns: &[&str] = &[];
        let _ = R::deserialize(FieldNames(&mut columns));
        let mut buffer: Vec<u8> = Vec::new();
        let mut as_array = |row: R| -> serde_json::Result<Box<RawValue>> {
            buffer.clear();
            row.serialize(&mut Serializer::with_formatter(&mut buffer, AsArray::default()))?;
            serde_json::from_slice(&buffer)
        };
        Self {
            columns: columns.iter().copied().map(String::from).collect(),
            rows: rows.into_iter().filter_map(|row| as_array(row).ok()).collect(),
            sparse: false,
        }
    }

    #[must_use]
    pub fn sparse(self) -> Self {
        Self { sparse: true, ..self }
    }

    fn cells(&self) -> impl Iterator<Item = Vec<Value>> {
        self.rows.iter().filter_map(|row| serde_json::from_str(row.get()).ok())
    }

    fn objects(&self) -> Vec<Map<String, Value>> {
        self.cells().map(|row| self.columns.iter().cloned().zip(row).collect()).collect()
    }

    /// Reads the rows. Columns are matched to fields by name, so the daemon may be of another version.
    pub fn parse<T: DeserializeOwned>(&self) -> serde_json::Result<Vec<T>> {
        let object = |row| Value::Object(self.columns.iter().cloned().zip(row).collect());
        self.cells().map(|row| serde_json::from_value(object(row))).collect()
    }

    /// Reads a table that always has one row.
    pub fn only_row<T: DeserializeOwned>(&self) -> serde_json::Result<T> {
        self.parse()?.pop().ok_or_else(|| Error::custom("the daemon's table has no row"))
    }

    pub fn render(&self, json: bool) -> String {
        if json { self.to_json() } else { self.to_text() }
    }

    fn to_json(&self) -> String {
        format!("{:#}\n", Value::from(self.objects()))
    }

    pub fn to_text(&self) -> String {
        let rows: Vec<Vec<Value>> = self.cells().collect();
        let shown =
            |row: &&Vec<Value>| !self.sparse || row.iter().any(|cell| cell.as_u64() > Some(0));
        let header: Vec<String> = self.columns.iter().map(|name| name.to_uppercase()).collect();
        let body = rows.iter().filter(shown).map(|row| row.iter().map(text).collect());
        let lines: Vec<Vec<String>> = std::iter::once(header).chain(body).collect();
        let layout: Vec<(usize, bool)> = (0..self.columns.len())
            .map(|column| {
                let width =
                    lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
                (width, rows.iter().any(|row| row[column].is_number()))
            })
            .collect();

        let mut out = String::new();
        for line in &lines {
            let cells = line.iter().zip(&layout).map(|(cell, &(width, numeric))| {
                if numeric { format!("{cell:>width$}") } else { format!("{cell:width$}") }
            });
            out += cells.collect::<Vec<String>>().join("  ").trim_end();
            out.push('\n');
        }
        out
    }
}

/// A deserializer that only records the field names of the struct that is asked of it.
struct FieldNames<'a>(&'a mut &'static [&'static str]);

impl<'de> Deserializer<'de> for FieldNames<'_> {
    type Error = serde::de::value::Error;

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Self::Error> {
        *self.0 = fields;
        self.deserialize_any(visitor)
    }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Self::Error> {
        Err(Error::custom("there is no value"))
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit
        unit_struct newtype_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}

/// Writes the outermost JSON object as an array of its values, and the rest as usual.
#[derive(Default)]
struct AsArray {
    depth: usize,
    /// A key of the outermost object is being written, and is left out.
    skips: bool,
}

impl Formatter for AsArray {
    fn begin_object<W: ?Sized + Write>(&mut self, out: &mut W) -> io::Result<()> {
        self.depth += 1;
        out.write_all(if self.depth == 1 { b"[" } else { b"{" })
    }

    fn end_object<W: ?Sized + Write>(&mut self, out: &mut W) -> io::Result<()> {
        self.depth -= 1;
        out.write_all(if self.depth == 0 { b"]" } else { b"}" })
    }

    fn begin_object_key<W: ?Sized + Write>(&mut self, out: &mut W, first: bool) -> io::Result<()> {
        self.skips = self.depth == 1;
        if first { Ok(()) } else { out.write_all(b",") }
    }

    fn begin_object_value<W: ?Sized + Write>(&mut self, out: &mut W) -> io::Result<()> {
        if std::mem::take(&mut self.skips) { Ok(()) } else { out.write_all(b":") }
    }

    fn begin_string<W: ?Sized + Write>(&mut self, out: &mut W) -> io::Result<()> {
        self.write_string_fragment(out, "\"")
    }

    fn end_string<W: ?Sized + Write>(&mut self, out: &mut W) -> io::Result<()> {
        self.write_string_fragment(out, "\"")
    }

    fn write_string_fragment<W: ?Sized + Write>(&mut self, out: &mut W, s: &str) -> io::Result<()> {
        if self.skips { Ok(()) } else { out.write_all(s.as_bytes()) }
    }
}

fn text(cell: &Value) -> String {
    match cell {
        Value::Null => "-".into(),
        Value::Bool(true) => "yes".into(),
        Value::Bool(false) => "no".into(),
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(text).collect::<Vec<String>>().join("; "),
        Value::Object(fields) => {
            fields.values().filter(|it| !it.is_null()).map(text).collect::<Vec<String>>().join(" ")
        }
        Value::Number(number) => number.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Row {
        port: String,
        mtu: Option<u16>,
        notes: Vec<String>,
    }

    #[derive(Serialize, Deserialize)]
    struct Count {
        n: u64,
    }

    #[test]
    fn an_empty_table_has_its_columns() {
        assert_eq!(Table::of::<Row>([]).to_text(), "PORT  MTU  NOTES\n");
    }

    #[test]
    fn a_table_of_another_version_is_read_by_its_column_names() {
        let sent = r#"{"columns":["notes","new","port"],"rows":[[[],1,"eth0"]],"sparse":false}"#;
        let row: Row = serde_json::from_str::<Table>(sent).unwrap().only_row().unwrap();
        assert_eq!(row, Row { port: "eth0".into(), mtu: None, notes: Vec::new() });
    }

    #[test]
    fn a_row_is_sent_as_an_array_in_which_objects_keep_their_keys() {
        #[derive(Serialize, Deserialize)]
        struct Nested {
            r#type: String,
            counts: Vec<Count>,
        }
        let table = Table::of([Nested { r#type: "\"a\"".into(), counts: vec![Count { n: 1 }] }]);
        let sent = r#"{"columns":["type","counts"],"rows":[["\"a\"",[{"n":1}]]],"sparse":false}"#;
        assert_eq!(serde_json::to_string(&table).unwrap(), sent);
    }

    #[test]
    fn aligns_text_left_and_numbers_right() {
        let table = Table::of([
            Row { port: "eth0".into(), mtu: Some(1500), notes: vec!["a".into(), "b".into()] },
            Row { port: "wlan10".into(), mtu: None, notes: Vec::new() },
        ]);
        assert_eq!(table.to_text(), "PORT     MTU  NOTES\neth0    1500  a; b\nwlan10     -\n");
        let parsed: Value = serde_json::from_str(&table.to_json()).unwrap();
        assert_eq!(parsed[1], json!({"port": "wlan10", "mtu": null, "notes": []}));
    }

    #[test]
    fn a_sparse_table_hides_zeros_from_people_only() {
        let table = Table::of([Count { n: 0 }, Count { n: 7 }]).sparse();
        assert_eq!((table.to_text().as_str(), table.objects().len()), ("N\n7\n", 2));
    }
}

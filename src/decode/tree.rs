//! A packet's fields as indented text. Every text in them is bertrace's own, or hexadecimal.

use serde_json::Value;

const WIDTH: usize = 80;

pub fn render(packet: &Value) -> String {
    let mut text = String::new();
    object(&mut text, "", packet, 0);
    text + "\n"
}

fn is_nested(value: &Value) -> bool {
    value.is_object() || value.as_array().is_some_and(|items| items.iter().any(Value::is_object))
}

/// `None` for what is not worth a place: an empty text or list.
fn word(value: &Value) -> Option<String> {
    match value {
        Value::Null => Some("-".into()),
        Value::String(text) => Some(text.clone()).filter(|text| !text.is_empty()),
        Value::Array(items) => {
            (!items.is_empty()).then(|| items.iter().filter_map(word).collect::<Vec<_>>().join(","))
        }
        Value::Number(number) if number.is_f64() => {
            number.as_f64().map(|number| format!("{number:.2e}"))
        }
        other => Some(other.to_string()),
    }
}

/// Its plain fields on a line that starts with `title`, and the others under that.
fn object(text: &mut String, title: &str, value: &Value, indent: usize) {
    let fields = || value.as_object().into_iter().flatten();
    let mut line = format!("{:indent$}{title}", "");
    for (key, word) in fields()
        .filter(|(_, value)| !is_nested(value))
        .filter_map(|(key, value)| Some((key, word(value)?)))
    {
        if line.len() + key.len() + word.len() + 2 > WIDTH {
            *text += &(std::mem::replace(&mut line, " ".repeat(indent + 4)) + "\n");
        }
        line += &format!("{}{key}={word}", if line.trim().is_empty() { "" } else { " " });
    }
    *text += &(line + "\n");
    for (key, value) in fields().filter(|(_, value)| is_nested(value)) {
        match value.as_array() {
            Some(items) => items.iter().for_each(|item| {
                object(text, if key == "ip" { "ip:" } else { "-" }, item, indent + 2)
            }),
            None => object(text, &format!("{key}:"), value, indent + 2),
        }
    }
}

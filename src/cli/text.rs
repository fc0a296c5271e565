//! Prepares text for the terminal. Nothing from a device or a file may control the terminal.

fn escaped(text: &str, escape_of: impl Fn(char) -> Option<String>) -> String {
    text.chars().fold(String::with_capacity(text.len()), |mut all, character| {
        match escape_of(character) {
            Some(escape) => all.push_str(&escape),
            None => all.push(character),
        }
        all
    })
}

/// Escapes control characters, except for line breaks and tabs.
pub fn printable(text: &str) -> String {
    escaped(text, |character| {
        (character.is_control() && !matches!(character, '\n' | '\t'))
            .then(|| character.escape_default().to_string())
    })
}

/// Also escapes what would start another line, or change the direction of the text.
pub fn on_one_line(text: &str) -> String {
    escaped(text, |character| {
        let moves_text = matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        (character.is_control() || moves_text).then(|| character.escape_default().to_string())
    })
}

/// Escapes DEL and the C1 controls. JSON allows them, but some of them start terminal commands.
pub fn printable_json(json: &str) -> String {
    escaped(json, |character| {
        matches!(character, '\u{7f}'..='\u{9f}').then(|| format!("\\u{:04x}", u32::from(character)))
    })
}

/// Returns, for example, `1 fault` or `2 faults`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

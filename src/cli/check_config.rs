//! `spokewise check-config`.

use serde_json::json;
use spokewise_core::Error;

use super::failure::{Done, Failure};
use super::output::{Output, counted, on_one_line};
use crate::check;
use spokewise_settings::Flags;
use spokewise_settings::Gathered;

pub async fn run(flags: &Flags, output: &Output) -> Done {
    let mut gathered = Gathered::from(flags)?;
    let unchecked = check::run(&mut gathered).await?;
    let Gathered { settings, faults, file, .. } = gathered;
    let file = file.map(|own| own.display().to_string());
    if output.is_json {
        let listed = faults.iter().map(|own| json!({"place": own.place, "detail": own.detail}));
        output.json(json!({
            "valid": faults.is_empty(),
            "file": file,
            "sessions": settings.sessions.len(),
            "faults": listed.collect::<Vec<_>>(),
            "unchecked": unchecked,
        }))?;
    } else if faults.is_empty() {
        let subject = file.as_deref().unwrap_or("the variables and defaults, with no file");
        output
            .text(&format!("valid: {subject}, {}", counted(settings.sessions.len(), "session")))?;
        for gap in &unchecked {
            output.text(&format!("not checked: {}", on_one_line(gap)))?;
        }
    }
    if faults.is_empty() {
        return Ok(());
    }
    let parts = faults.into_iter().map(|own| (own.place, Error::invalid(own.detail)));
    Err(Failure::of_faults("the configuration", parts))
}

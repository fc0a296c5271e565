//! `spokewise check-config`.

use serde_json::json;
use spokewise_core::Error;
use spokewise_settings::{Flags, Gathered};

use super::failure::{Done, Failure};
use super::output::Output;
use super::text::{counted, on_one_line};
use crate::check;

pub async fn run(flags: &Flags, output: &Output) -> Done {
    let mut gathered = Gathered::from(flags)?;
    let unchecked = check::run(&mut gathered).await?;
    let Gathered { settings, faults, file, .. } = gathered;
    let file = file.map(|file| file.display().to_string());
    if output.is_json {
        let listed =
            faults.iter().map(|fault| json!({"place": fault.place, "detail": fault.detail}));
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
    let parts = faults.into_iter().map(|fault| (fault.place, Error::invalid(fault.detail)));
    Err(Failure::of_faults("the configuration", parts))
}

//! `spokewise dtdl`: checking models, and converting them to and from OPC UA.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Context;
use spokewise_core::{Ending, Query};
use spokewise_dtdl::Catalogue;
use spokewise_dtdl::generate::{Generated, Generator};
use spokewise_dtdl::language::{Document, Fault, Model};
use spokewise_opcua::NodeSetFiles;
use spokewise_payload::text;

use crate::cli::Dtdl;
use crate::tools::{self, shown};

const INVALID: u8 = 1;
const UNREADABLE: u8 = 2;
const DEEPEST_FOLDER: usize = 64;

enum Failure {
    Invalid(Vec<String>),
    Unreadable(anyhow::Error),
}

impl<E: Into<anyhow::Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Unreadable(error.into())
    }
}

fn invalid(faults: Vec<Fault>) -> Failure {
    Failure::Invalid(faults.iter().map(ToString::to_string).collect())
}

pub async fn run(command: Dtdl) -> ExitCode {
    match convert(command).await {
        Ok(output) => {
            // A reader such as `head` may leave early.
            match writeln!(std::io::stdout(), "{}", output.trim_end()) {
                Err(fault) if fault.kind() != std::io::ErrorKind::BrokenPipe => {
                    eprintln!("spokewise: the output cannot be written: {fault}");
                    UNREADABLE.into()
                }
                _ => ExitCode::SUCCESS,
            }
        }
        Err(Failure::Invalid(faults)) => {
            faults.iter().for_each(|fault| eprintln!("{}", shown(fault)));
            INVALID.into()
        }
        Err(Failure::Unreadable(error)) => {
            eprintln!("spokewise: {}", shown(&format!("{error:#}")));
            UNREADABLE.into()
        }
    }
}

async fn convert(command: Dtdl) -> Result<String, Failure> {
    let generated = match command {
        Dtdl::Check { paths } => {
            let count = model(&paths)?.interfaces().count();
            return Ok(format!("valid: {count} Interface{}", if count == 1 { "" } else { "s" }));
        }
        Dtdl::ToNodeset { paths } => {
            let catalogue = Catalogue::new(model(&paths)?);
            warn(catalogue.losses());
            return Ok(spokewise_opcua::nodeset::export(Arc::new(catalogue), None, true).await?);
        }
        Dtdl::FromNodeset { files, version } => {
            let mut all = NodeSetFiles::default();
            for file in files {
                all.add(&read(&file)?).map_err(|error| {
                    Failure::Invalid(vec![format!("{}: {error}", file.display())])
                })?;
            }
            Generator::new(Arc::new(all), None, version.dtdl_version).of_types().await?
        }
        Dtdl::FromLive { device, path, version } => {
            let (provider, _) = tools::connect(&device).await?;
            let generator = Generator::new(provider.clone(), None, version.dtdl_version);
            let generated = generator.of_instances(&[Query::split(&path)?], "device", false).await;
            provider.close(Ending::Deleted).await;
            generated?
        }
    };
    let Generated { models, warnings, .. } = generated;
    warn(warnings);
    let document = Document { file: "the result".to_owned(), json: models.into() };
    Model::parse(std::slice::from_ref(&document)).map_err(invalid)?;
    Ok(format!("{:#}", document.json))
}

fn warn(losses: impl IntoIterator<Item = String>) {
    losses.into_iter().for_each(|own| eprintln!("warning: {}", shown(&own)));
}

fn read(file: &Path) -> anyhow::Result<Vec<u8>> {
    std::fs::read(file).with_context(|| format!("cannot read {}", file.display()))
}

fn model(paths: &[PathBuf]) -> Result<Model, Failure> {
    let (mut files, mut seen) = (Vec::new(), std::collections::HashSet::new());
    for path in paths {
        let before = files.len();
        gather(path, 0, &mut files).with_context(|| format!("cannot read {}", path.display()))?;
        if files.len() == before {
            return Err(anyhow::anyhow!("{} holds no .json file", path.display()).into());
        }
    }
    let (mut documents, mut faults) = (Vec::new(), Vec::new());
    for file in files
        .iter()
        .filter(|own| seen.insert(own.canonicalize().unwrap_or_else(|_| own.to_path_buf())))
    {
        let (name, bytes) = (file.display().to_string(), read(file)?);
        let decoded =
            text::decode_document(&bytes, None).with_context(|| format!("cannot read {name}"))?;
        match Document::parse(&name, &decoded) {
            Ok(document) => documents.push(document),
            Err(fault) => faults.push(fault),
        }
    }
    if faults.is_empty() { Model::parse(&documents) } else { Err(faults) }.map_err(invalid)
}

/// A file that is named, whatever its ending; in a folder, the `.json` files that are not hidden.
fn gather(path: &Path, depth: usize, files: &mut Vec<PathBuf>) -> anyhow::Result<()> {
    anyhow::ensure!(depth < DEEPEST_FOLDER, "its folders nest too deeply");
    if !path.is_dir() {
        let is_json = path.extension().is_some_and(|own| own.eq_ignore_ascii_case("json"));
        files.extend((depth == 0 || is_json).then(|| path.to_owned()));
        return Ok(());
    }
    let mut entries = std::fs::read_dir(path)?.collect::<Result<Vec<_>, _>>()?;
    entries.retain(|own| !own.file_name().as_encoded_bytes().starts_with(b"."));
    entries.sort_by_key(std::fs::DirEntry::file_name);
    entries.iter().try_for_each(|own| gather(&own.path(), depth + 1, files))
}

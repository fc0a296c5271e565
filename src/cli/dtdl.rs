//! `spokewise dtdl`: checking models, and converting them to and from OPC UA.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::{Args, Subcommand};
use serde_json::json;
use spokewise_core::{Ending, Error, Query};
use spokewise_dtdl::Catalogue;
use spokewise_dtdl::generate::{Generated, Generator};
use spokewise_dtdl::language::{Document, Fault, Model};
use spokewise_payload::text;

use super::device::{self, Device};
use super::failure::{Done, Failure, read_file};
use super::output::Output;
use super::text::counted;

const MAX_FOLDER_DEPTH: usize = 64;
const NODES_READ: &str = "Nodes read";

#[derive(Subcommand)]
pub enum Dtdl {
    /// Validate files and folders as one model. Exits with 1 if it is invalid, and 2 if unreadable
    Check {
        #[arg(required = true)]
        paths: Vec<PathBuf>,
    },
    /// Print a model as an OPC UA NodeSet2 file
    #[cfg(feature = "opcua")]
    ToNodeset {
        #[arg(required = true)]
        paths: Vec<PathBuf>,
    },
    /// Print the object types of NodeSet2 files as DTDL. Give the files that they build on, too
    #[cfg(feature = "opcua")]
    FromNodeset {
        #[arg(required = true)]
        files: Vec<PathBuf>,
        #[command(flatten)]
        version: DtdlVersion,
    },
    /// Print the objects of a device as DTDL, with no hub running
    FromLive {
        #[command(flatten)]
        device: Device,
        #[arg(default_value = "/")]
        path: String,
        #[command(flatten)]
        version: DtdlVersion,
    },
}

#[derive(Args)]
pub struct DtdlVersion {
    /// Azure takes 3. Only 4 has every integer width, bytes and UUIDs
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(3..=4))]
    pub dtdl_version: u8,
}

pub async fn run(command: Dtdl, output: &Output) -> Done {
    let progress = &output.progress;
    let generated = match command {
        Dtdl::Check { paths } => return check(&paths, output),
        #[cfg(feature = "opcua")]
        Dtdl::ToNodeset { paths } => {
            let model = model(&paths, output)?.map_err(invalid)?;
            let catalogue = Catalogue::new(model);
            catalogue.losses().into_iter().for_each(|loss| output.warn(&loss));
            progress.step(NODES_READ, None);
            let nodes = progress.counting(Arc::new(catalogue));
            let nodeset = spokewise_opcua::nodeset::export(nodes, None, true).await?;
            progress.finish();
            return output.document(&nodeset);
        }
        #[cfg(feature = "opcua")]
        Dtdl::FromNodeset { files, version } => {
            let mut all = spokewise_opcua::NodeSetFiles::default();
            progress.step("Files read", Some(files.len()));
            for file in files {
                all.add(&read_file(&file)?).map_err(|error| error.at(file.display()))?;
                progress.add(1);
            }
            progress.step(NODES_READ, None);
            let nodes = progress.counting(Arc::new(all));
            Generator::new(nodes, None, version.dtdl_version).of_types().await?
        }
        Dtdl::FromLive { device, path, version } => {
            let paths = [Query::split(&path)?];
            let (provider, _) = device::connect(&device).await?;
            progress.step(NODES_READ, None);
            let nodes = progress.counting(provider.clone());
            let generator = Generator::new(nodes, None, version.dtdl_version);
            let generated = generator.of_instances(&paths, "device", false).await;
            provider.close(Ending::Deleted).await;
            generated?
        }
    };
    let Generated { models, warnings, .. } = generated;
    progress.step("Validating", None);
    let document = Document { file: "the result".to_owned(), json: models.into() };
    let validated = Model::parse(std::slice::from_ref(&document));
    progress.finish();
    warnings.iter().for_each(|warning| output.warn(warning));
    validated.map_err(invalid)?;
    output.json(format_args!("{:#}", document.json))
}

fn check(paths: &[PathBuf], output: &Output) -> Done {
    match model(paths, output)? {
        Ok(model) => {
            let count = model.interfaces().count();
            let report = json!({"valid": true, "interfaces": count, "faults": []});
            output.report(&report, &format!("valid: {}", counted(count, "Interface")))
        }
        Err(faults) => {
            if output.is_json {
                let listed = faults.iter().map(|Fault { file, element, rule }| {
                    json!({"file": file, "element": element, "rule": rule})
                });
                output.json(json!({"valid": false, "faults": listed.collect::<Vec<_>>()}))?;
            }
            Err(invalid(faults))
        }
    }
}

fn invalid(faults: Vec<Fault>) -> Failure {
    let placed =
        |fault: Fault| (format!("{}: {}", fault.file, fault.element), Error::invalid(fault.rule));
    Failure::of_faults("the model", faults.into_iter().map(placed))
}

/// The outer error means that the files cannot be read. The inner one lists the faults of the model.
fn model(paths: &[PathBuf], output: &Output) -> Done<Result<Model, Vec<Fault>>> {
    let (mut files, mut seen) = (Vec::new(), std::collections::HashSet::new());
    for path in paths {
        let before = files.len();
        collect_files(path, 0, &mut files).map_err(|fault| Failure::unreadable(path, fault))?;
        if files.len() == before {
            return Err(Failure::usage(format!("{} holds no .json file", path.display())));
        }
    }
    files.retain(|file| seen.insert(file.canonicalize().unwrap_or_else(|_| file.clone())));
    output.progress.step("Files read", Some(files.len()));
    let (mut documents, mut faults) = (Vec::new(), Vec::new());
    for file in &files {
        let bytes = read_file(file)?;
        let decoded = text::decode_document(&bytes, None)
            .map_err(|error| Failure::unreadable(file, error))?;
        match Document::parse(&file.display().to_string(), &decoded) {
            Ok(document) => documents.push(document),
            Err(fault) => faults.push(fault),
        }
        output.progress.add(1);
    }
    output.progress.step("Validating", None);
    let model = if faults.is_empty() { Model::parse(&documents) } else { Err(faults) };
    output.progress.finish();
    Ok(model)
}

/// Collects a file with any extension, or the `.json` files under a folder that are not hidden.
fn collect_files(path: &Path, depth: usize, files: &mut Vec<PathBuf>) -> anyhow::Result<()> {
    anyhow::ensure!(depth < MAX_FOLDER_DEPTH, "its folders nest too deeply");
    if !path.is_dir() {
        let is_json =
            path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json"));
        files.extend((depth == 0 || is_json).then(|| path.to_owned()));
        return Ok(());
    }
    let mut entries = std::fs::read_dir(path)?.collect::<Result<Vec<_>, _>>()?;
    entries.retain(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."));
    entries.sort_by_key(std::fs::DirEntry::file_name);
    entries.iter().try_for_each(|entry| collect_files(&entry.path(), depth + 1, files))
}

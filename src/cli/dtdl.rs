//! `spokewise dtdl`: checking models, and converting them to and from OPC UA.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::json;
use spokewise_core::{Ending, Error, Query};
use spokewise_dtdl::Catalogue;
use spokewise_dtdl::generate::{Generated, Generator};
use spokewise_dtdl::language::{Document, Fault, Model};
use spokewise_opcua::NodeSetFiles;
use spokewise_payload::text;

use super::arguments::Dtdl;
use super::device;
use super::failure::{Done, Failure, read_file};
use super::output::{Output, counted};

const DEEPEST_FOLDER: usize = 64;
const CRAWLING: &str = "Nodes read";

pub async fn run(command: Dtdl, output: &Output) -> Done {
    let progress = &output.progress;
    let generated = match command {
        Dtdl::Check { paths } => return check(&paths, output),
        Dtdl::ToNodeset { paths } => {
            let model = model(&paths, output)?.map_err(invalid)?;
            let catalogue = Catalogue::new(model);
            catalogue.losses().into_iter().for_each(|loss| output.warn(&loss));
            progress.step(CRAWLING, None);
            let nodes = progress.counting(Arc::new(catalogue));
            let nodeset = spokewise_opcua::nodeset::export(nodes, None, true).await?;
            progress.finish();
            return output.document(&nodeset);
        }
        Dtdl::FromNodeset { files, version } => {
            let mut all = NodeSetFiles::default();
            progress.step("Files read", Some(files.len()));
            for file in files {
                all.add(&read_file(&file)?).map_err(|error| error.at(file.display()))?;
                progress.add(1);
            }
            progress.step(CRAWLING, None);
            let nodes = progress.counting(Arc::new(all));
            Generator::new(nodes, None, version.dtdl_version).of_types().await?
        }
        Dtdl::FromLive { device, path, version } => {
            let paths = [Query::split(&path)?];
            let (provider, _) = device::connect(&device).await?;
            progress.step(CRAWLING, None);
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
    let placed = |own: Fault| (format!("{}: {}", own.file, own.element), Error::invalid(own.rule));
    Failure::of_faults("the model", faults.into_iter().map(placed))
}

/// Fails if the files cannot be read. What they hold is then a model, or has faults.
fn model(paths: &[PathBuf], output: &Output) -> Done<Result<Model, Vec<Fault>>> {
    let (mut files, mut seen) = (Vec::new(), std::collections::HashSet::new());
    for path in paths {
        let before = files.len();
        gather(path, 0, &mut files).map_err(|fault| Failure::unreadable(path, fault))?;
        if files.len() == before {
            return Err(Failure::usage(format!("{} holds no .json file", path.display())));
        }
    }
    files.retain(|own| seen.insert(own.canonicalize().unwrap_or_else(|_| own.clone())));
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

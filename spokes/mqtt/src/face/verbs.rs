//! The topic levels that name an operation.

use spokewise_core::Operation;

pub const VERBS: [(&str, Operation); 4] = [
    ("get", Operation::Read),
    ("post", Operation::Update),
    ("put", Operation::Create),
    ("delete", Operation::Delete),
];

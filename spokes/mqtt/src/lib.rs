//! The MQTT spoke, for MQTT 3.1.1 and 5.

mod broker;
mod face;

pub use face::MqttFace;

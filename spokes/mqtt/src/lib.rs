//! The MQTT spoke, for MQTT 3.1.1 and 5.

pub mod broker;
mod face;
mod provider;

pub use face::MqttFace;
pub use provider::MqttDial;

//! The MQTT client at its first path. New code uses [`spokewise_mqtt_client`].

pub use spokewise_mqtt_client::{
    Access, Broker, Connections, LastSeen, Message, Options as Plan, Receipt, Received, SECRETS,
    count_shed, is_topic,
};

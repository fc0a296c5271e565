mod commands;
mod device;
mod reads;
mod requests;
mod round_trips;
mod sessions;
mod writes;

use super::*;

async fn open(handover: Handover, device: &Arc<Scripted>) -> (Pump, Box<Handover>) {
    let (pump, handover) = handover.scope(async { pump(device) }).await;
    (pump, handover.unwrap())
}

#[tokio::test(start_paused = true)]
async fn a_face_without_a_pump_keeps_no_handover() {
    assert!(Handover::default().scope(async {}).await.1.is_none());
}

#[tokio::test(start_paused = true)]
async fn the_next_pump_first_sends_what_was_waiting_and_what_came_in_between() {
    let (device, peer) = (device(), Peer::default());
    peer.set_down(true);
    let (pump, old) = open(Handover::default(), &device).await;
    let running = follow(pump, "/a", &peer).await;
    device.set("/a", 2);
    old.stop().await;
    running.0.leave_behind("a parcel");
    drop(running);
    device.set("/a", 3);
    device.set("/a", 4);

    peer.set_down(false);
    let (pump, _) = open(old.successor(), &device).await;
    assert_eq!(pump.inherit(), Some("a parcel"));
    let _running = follow(pump, "/a", &peer).await;
    assert_eq!(peer.take(), [1, 2, 3, 4, 4].map(|number| value("/a", number)));
    assert_eq!(device.watchers(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_no_link_takes_over_is_closed_and_its_changes_count_as_missed() {
    let (device, peer) = (device(), Peer::default());
    let (pump, old) = open(Handover::default(), &device).await;
    let _stopped = follow(pump, "/", &peer).await;
    old.stop().await;
    device.set("/a", 2);
    old.finish(SECOND).await;
    assert_eq!((device.watchers(), old.discard(), peer.take().len()), (0, 1, 2));

    let _running = follow(open(old.successor(), &device).await.0, "/a", &peer).await;
    assert_eq!(peer.take(), [Delivery { missed: 1, ..value("/a", 2) }]);
}

//! Random networks of several areas, with loss and restarts.

use rbridge_control::ospf::*;

use crate::net::*;

/// Four connected areas of four routers. Each but the backbone also has two of the backbone's.
fn build(random: &mut fastrand::Rng) -> (Net, Vec<u8>) {
    let mut links: Vec<(u32, Vec<u8>)> = Vec::new();
    for area in 0..4 {
        let mut routers: Vec<u8> = (1..=4).map(|it| area * 4 + it).collect();
        if area > 0 {
            routers.extend(random.choose_multiple(1..=4, 2));
        }
        random.shuffle(&mut routers);
        for joined in 1..routers.len() {
            links.push((area.into(), vec![routers[random.usize(..joined)], routers[joined]]));
        }
        for size in [1, 2, 3, 4] {
            links.push((area.into(), random.choose_multiple(routers.iter().copied(), size)));
        }
    }
    let numbered = Vec::from_iter((1..).zip(&links).map(|(link, it)| (link, it.0, &it.1[..])));
    let mut net = Net::new(&numbered);
    let mut destinations = Vec::new();
    for &(link, _, routers) in &numbered {
        destinations.push(link);
        let point_to_point = routers.len() == 2 && random.bool();
        for &router in routers {
            let settings = net.settings(router, link);
            (settings.cost, settings.priority) = (random.u16(1..=4), random.u8(1..=3));
            if point_to_point {
                settings.attachment = Attachment::Port(port(link), Network::PointToPoint);
            }
        }
    }
    net.set_area(2, &Area { kind: AreaKind::Nssa, ..Area::DEFAULT });
    net.set_area(3, &Area { kind: AreaKind::Stub, ..Area::DEFAULT });
    for link in 100..106 {
        let route = if random.bool() { type_1(5) } else { type_2(5) };
        net.redistribute(random.u8(1..=12), prefix(link), Some(route));
        destinations.push(link);
    }
    (net, destinations)
}

#[test]
fn databases_end_identical_and_every_route_arrives() {
    for seed in 0..25 {
        println!("seed {seed}");
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut net, destinations) = build(&mut random);
        net.loss = 0.2;
        net.start_all();
        for _ in 0..8 {
            let router = random.u8(1..=16);
            net.kill(router);
            net.run(secs(random.u64(..60)));
            net.start(router);
            net.run(secs(random.u64(..30)));
        }
        net.loss = 0.0;
        net.run(secs(180));
        net.assert_synchronized();
        for (router, &link) in
            (1..=16).flat_map(|router| destinations.iter().map(move |it| (router, it)))
        {
            assert!(net.path(router, link).is_some(), "from router {router} to link {link}");
        }
    }
}

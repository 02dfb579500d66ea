//! DSR's Route Cache, as a cache of whole paths (RFC 4728, section 4.1).

use std::collections::VecDeque;
use std::time::Duration;

use crate::time::Time;

/// RouteCacheTimeout (section 9).
const TIMEOUT: Duration = Duration::from_secs(300);
/// The RFC sets no size. The path that was learnt or used longest ago gives way.
const MAX_PATHS: usize = 64;

struct Path {
    /// The nodes from this one on. Each beginning of it is a route too.
    nodes: Vec<usize>,
    expires: Time,
}

/// The paths, with the one that was learnt or used last at the end.
#[derive(Default)]
pub struct RouteCache(VecDeque<Path>);

impl RouteCache {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Learns the ways from `own` to both ends of a route that it is on. The links of 802.11 work both ways.
    pub fn learn(&mut self, now: Time, own: usize, route: &[usize]) {
        let Some(position) = route.iter().position(|&node| node == own) else { return };
        self.add(now, route[position..].to_vec());
        self.add(now, route[..=position].iter().rev().copied().collect());
    }

    /// Returns the shortest route to `destination`, and of several the newest.
    pub fn find(&self, now: Time, destination: usize) -> Option<&[usize]> {
        let routes = self.0.iter().rev().filter(|path| now < path.expires).filter_map(|path| {
            let position = path.nodes.iter().position(|&node| node == destination)?;
            Some(&path.nodes[..=position])
        });
        routes.min_by_key(|route| route.len())
    }

    /// Cuts each path short at a broken link, in whichever direction it is used.
    pub fn remove_link(&mut self, [a, b]: [usize; 2]) {
        for path in &mut self.0 {
            if let Some(position) = path.nodes.windows(2).position(|link| link == [a, b] || link == [b, a]) {
                path.nodes.truncate(position + 1);
            }
        }
        self.0.retain(|path| path.nodes.len() > 1);
    }

    fn add(&mut self, now: Time, nodes: Vec<usize>) {
        if nodes.len() < 2 {
            return;
        }
        self.0.retain(|path| now < path.expires && !nodes.starts_with(&path.nodes));
        if self.0.len() == MAX_PATHS {
            self.0.pop_front();
        }
        self.0.push_back(Path { nodes, expires: now + TIMEOUT });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::seconds;

    #[test]
    fn the_shortest_route_wins_until_one_of_its_links_breaks_or_it_is_too_old() {
        let mut cache = RouteCache::default();
        cache.learn(seconds(0), 1, &[0, 1, 2, 5, 6]);
        cache.learn(seconds(1), 1, &[5, 4, 3, 1]);
        assert_eq!(cache.find(seconds(2), 0), Some(&[1, 0][..]));
        assert_eq!(cache.find(seconds(2), 5), Some(&[1, 2, 5][..]));
        cache.remove_link([5, 2]);
        assert_eq!(cache.find(seconds(2), 5), Some(&[1, 3, 4, 5][..]));
        assert_eq!(cache.find(seconds(2), 6), None);
        assert_eq!(cache.find(seconds(301), 5), None);
    }
}

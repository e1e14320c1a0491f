//! How much memory the operating system has for caching files.

use std::fs;
use std::path::Path;

/// The least of the host's memory and the limits of this process's cgroups, under the file system
/// root `root`. Where none can be read it is zero, and no data counts as small.
pub fn memory_limit(root: &Path) -> u64 {
    let read = |path: &Path| fs::read_to_string(root.join(path)).unwrap_or_default();
    let mut limits = Vec::from_iter(total_memory(&read("proc/meminfo".as_ref())));
    for line in read("proc/self/cgroup".as_ref()).lines() {
        let (mount, files, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("sys/fs/cgroup", &["memory.max", "memory.high"][..], group),
            [_, controllers, group] if controllers.split(',').any(|name| name == "memory") => {
                ("sys/fs/cgroup/memory", &["memory.limit_in_bytes"][..], group)
            }
            _ => continue,
        };
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            let limit = |file| read(&Path::new(mount).join(group).join(file)).trim().parse::<u64>();
            limits.extend(files.iter().flat_map(limit));
        }
    }
    limits.into_iter().min().unwrap_or(0)
}

/// The total in the `meminfo` of a host or of a NUMA node, in bytes.
pub(crate) fn total_memory(meminfo: &str) -> Option<u64> {
    let (_, rest) = meminfo.split_once("MemTotal:")?;
    rest.split_whitespace().next()?.parse::<u64>().ok()?.checked_mul(1024)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit_with(files: &[(&str, &str)]) -> u64 {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in [("proc/meminfo", "MemTotal:    1000 kB\n")].iter().chain(files) {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        memory_limit(root.path())
    }

    #[test]
    fn the_tightest_of_the_host_and_every_enclosing_cgroup_is_the_limit() {
        assert_eq!(limit_with(&[]), 1_024_000);
        let version_2 = [
            ("proc/self/cgroup", "0::/pod/app\n"),
            ("sys/fs/cgroup/pod/app/memory.max", "max\n"),
            ("sys/fs/cgroup/pod/memory.max", "5000\n"),
        ];
        assert_eq!(limit_with(&version_2), 5000);
        let high = ("sys/fs/cgroup/pod/app/memory.high", "4000\n");
        assert_eq!(limit_with(&[&version_2[..], &[high]].concat()), 4000);
        let version_1 = [
            ("proc/self/cgroup", "5:cpu:/other\n4:memory:/app\n"),
            ("sys/fs/cgroup/memory/app/memory.limit_in_bytes", "7000\n"),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", "9223372036854771712\n"),
        ];
        assert_eq!(limit_with(&version_1), 7000);
    }
}

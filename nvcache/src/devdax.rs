//! What sysfs says of a devdax device.

use std::fs;
use std::ops::Range;
use std::path::Path;

/// The usual alignment, for a kernel that does not say.
pub(crate) const HUGE_PAGE: u64 = 2 << 20;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Devdax {
    pub size: u64,
    /// It maps only whole pages of this size.
    pub align: u64,
    /// Whether it is persistent memory. Volatile memory, such as most of CXL's, is on no NVDIMM bus.
    pub persistent: bool,
    /// The bytes that the kernel knows to be poisoned. Touching one raises SIGBUS.
    pub poisoned: Vec<Range<u64>>,
}

impl Devdax {
    /// The character device with these numbers, if it is devdax.
    pub fn of(sysfs: &Path, major: u32, minor: u32) -> Option<Self> {
        let device = sysfs.join(format!("dev/char/{major}:{minor}")).canonicalize().ok()?;
        if !fs::read_link(device.join("subsystem")).ok()?.ends_with("dax") {
            return None;
        }
        let above = |prefix| {
            let name = |dir: &Path| Some(dir.file_name()?.to_str()?.starts_with(prefix));
            device.ancestors().find(|dir| name(dir) == Some(true))
        };
        // Before Linux 5.10 only the directories above the device have these.
        let nearest = |name| device.ancestors().take(3).find_map(|dir| number(&dir.join(name)));
        let align = nearest("align").or_else(|| nearest("dax_region/align"));
        let (size, bus) = (number(&device.join("size"))?, above("ndbus"));
        let region = bus.and(above("region"));
        Some(Self {
            size,
            align: align.filter(|align| align.is_power_of_two()).unwrap_or(HUGE_PAGE),
            persistent: bus.is_some(),
            poisoned: region.map_or(Vec::new(), |it| poisoned(it, nearest("resource"), size)),
        })
    }

    pub fn is_poisoned(&self, range: &Range<u64>) -> bool {
        self.poisoned.iter().any(|bad| bad.start < range.end && range.start < bad.end)
    }
}

/// A region lists its bad sectors from its own start. `start` is the device's physical address.
fn poisoned(region: &Path, start: Option<u64>, size: u64) -> Vec<Range<u64>> {
    // Only root may read the addresses. Without them, a device that ends with its region is assumed.
    let exact = start.zip(number(&region.join("resource"))).and_then(|(a, b)| a.checked_sub(b));
    let assumed = || number(&region.join("size"))?.checked_sub(size);
    let skip = exact.or_else(assumed).unwrap_or(0);
    let range = |line: &str| {
        let (first, count) = line.split_once(' ')?;
        let (first, count) = (first.parse::<u64>().ok()?, count.parse::<u64>().ok()?);
        let [start, end] = [first, first + count].map(|it| (it * 512).saturating_sub(skip));
        (start < end).then_some(start..end)
    };
    let list = fs::read_to_string(region.join("badblocks")).unwrap_or_default();
    list.lines().filter_map(range).collect()
}

fn number(file: &Path) -> Option<u64> {
    let text = fs::read_to_string(file).ok()?;
    match text.trim().strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None => text.trim().parse().ok(),
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    /// A character device of 1 GiB in the directory `device`, with `files` relative to that.
    fn described(device: &str, subsystem: &str, files: &[(&str, &str)]) -> Option<Devdax> {
        let sysfs = tempfile::tempdir().unwrap();
        let (device, numbers) = (sysfs.path().join(device), sysfs.path().join("dev/char"));
        fs::create_dir_all(&device).and_then(|()| fs::create_dir_all(&numbers)).unwrap();
        symlink(&device, numbers.join("252:1")).unwrap();
        symlink(subsystem, device.join("subsystem")).unwrap();
        for (name, text) in [("size", "1073741824\n")].iter().chain(files) {
            fs::write(device.join(name), text).unwrap();
        }
        assert_eq!(Devdax::of(sysfs.path(), 9, 9), None);
        Devdax::of(sysfs.path(), 252, 1)
    }

    const OPTANE: &str = "devices/ACPI0012:00/ndbus0/region0/dax0.1/dax0.0";

    #[test]
    fn sysfs_tells_devdax_from_other_character_devices_and_gives_its_alignment() {
        assert_eq!(described("devices/virtual/mem/null", "../../class/mem", &[]), None);
        for (file, align) in [("align", 1 << 30), ("../align", 1 << 30), ("other", HUGE_PAGE)] {
            let found = described(OPTANE, "../../bus/dax", &[(file, "1073741824\n")]).unwrap();
            assert_eq!((found.size, found.align), (1 << 30, align));
        }
    }

    #[test]
    fn only_a_device_on_an_nvdimm_bus_is_persistent() {
        for (device, persistent) in [
            (OPTANE, true),
            ("devices/ACPI0017:00/root0/decoder0.0/region0/dax_region0/dax0.0", false),
            ("devices/platform/hmem.0/dax0.0", false),
        ] {
            assert_eq!(described(device, "../../bus/dax", &[]).unwrap().persistent, persistent);
        }
    }

    #[test]
    fn a_regions_bad_sectors_are_counted_from_the_start_of_the_device() {
        let list = ("../../badblocks", "8 1\n4104 2\n");
        let as_root = [list, ("../../resource", "0x100000000\n"), ("resource", "0x100200000\n")];
        let as_user = [list, ("../../size", "1075838976\n")];
        for files in [&as_root[..], &as_user] {
            let found = described(OPTANE, "../../bus/dax", files).unwrap();
            let is_poisoned = [0..4096, 4096..4097, 5119..6000, 5120..1 << 30];
            assert_eq!(is_poisoned.map(|it| found.is_poisoned(&it)), [false, true, true, false]);
        }
    }
}

//! Power cuts and a full disk, on a small ext4 file system of the test's own. Mounting it needs root, or `sudo`.

use std::process::Command;
use std::time::Duration;

use super::{Site, await_unready};
use crate::common::{Folder, eventually, get};

/// An ext4 image, mounted through a loop device. The image has only what the file system has sent to its disk.
struct Disk {
    folder: Folder,
}

fn run(program: &str, args: &[&str]) -> String {
    let output = Command::new(program).args(args).output().unwrap();
    assert!(output.status.success(), "{program} {args:?}: {output:?}");
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

fn as_root(args: &[&str]) {
    match run("id", &["-u"]).as_str() {
        "0" => run(args[0], &args[1..]),
        _ => run("sudo", &[&["--non-interactive"], args].concat()),
    };
}

impl Disk {
    /// The site's store goes on it, in a folder that the daemon has yet to make.
    fn under(site: &Site) -> Self {
        let disk = Self { folder: Folder::new() };
        let owner = format!("root_owner={}:{}", run("id", &["-u"]), run("id", &["-g"]));
        let image = disk.folder.path("image");
        run("/sbin/mkfs.ext4", &["-q", "-b", "4096", "-m", "0", "-E", &owner, &image, "48M"]);
        std::fs::create_dir(disk.folder.path("mount")).unwrap();
        disk.mount();
        let store = disk.folder.path("mount/new/state");
        site.daemon.edit("wearwatch.toml", |text| format!("{text}\n[store]\npath = '{store}'"));
        disk
    }

    fn mount(&self) {
        // The journal is not written unasked, so only a sync makes anything last.
        as_root(&[
            "mount",
            "-o",
            "loop,commit=600",
            &self.folder.path("image"),
            &self.folder.path("mount"),
        ]);
    }

    /// Nothing may be running on it. Unmounting would write the cache out, so the image is copied first.
    fn cut_power(&self) {
        let [image, copy] = ["image", "copy"].map(|name| self.folder.path(name));
        run("cp", &["--sparse=always", &image, &copy]);
        as_root(&["umount", &self.folder.path("mount")]);
        std::fs::rename(copy, image).unwrap();
        self.mount();
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let unmount = || as_root(&["umount", "--lazy", &self.folder.path("mount")]);
        let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(unmount));
    }
}

#[test]
fn the_rig_for_power_cuts_loses_what_was_not_synced() {
    let disk = Disk::under(&Site::new("5", 1));
    let files = ["mount/synced", "mount/unsynced"].map(|name| disk.folder.write(name, "old"));
    run("sync", &["--file-system", &files[0]]);
    for file in &files {
        let mut file = std::fs::File::options().write(true).open(file).unwrap();
        std::io::Write::write_all(&mut file, b"new").unwrap();
    }
    run("sync", &["--data", &files[0]]);
    disk.cut_power();
    assert_eq!(files.map(|file| std::fs::read_to_string(file).unwrap()), ["new", "old"]);
}

#[test]
fn power_cuts_under_load_lose_nothing_that_was_acknowledged() {
    let mut site = Site::new("5", 20);
    let disk = Disk::under(&site);
    for cut in 0..20 {
        site.daemon.start();
        // After a clean stop too, which leaves everything in the redb file.
        site.publish(100);
        std::thread::sleep(Duration::from_millis(cut * 7 % 30));
        if cut % 5 == 4 {
            site.daemon.stop()
        } else {
            site.daemon.kill()
        }
        disk.cut_power();
    }
    site.daemon.start();
    site.assert_as_replay();
}

/// strace kills the daemon as it enters its nth sync, for each n up to the commit of the first readings.
#[test]
fn a_power_cut_at_any_sync_of_the_first_start_leaves_a_store_that_opens() {
    for call in ["fsync", "fdatasync"] {
        for nth in 1.. {
            let mut site = Site::new("5", 2);
            let disk = Disk::under(&site);
            let inject = format!("inject={call}:signal=KILL:when={nth}");
            let trace = format!("trace={call}");
            site.daemon.spawn_under(
                &["strace", "-Df", "-o", "/dev/null", "-e", &trace, "-e", &inject],
                &[],
            );
            let has_survived = eventually("the start or the kill", || {
                let is_ready =
                    get(site.daemon.http, "/readyz").is_some_and(|(code, _)| code == 200);
                let has_ended =
                    site.daemon.process.as_mut().unwrap().0.try_wait().unwrap().is_some();
                (is_ready || has_ended).then_some(is_ready)
            });
            if has_survived {
                site.publish(100);
            }
            site.daemon.kill();
            disk.cut_power();
            site.daemon.start();
            site.publish(300);
            site.assert_as_replay();
            site.daemon.kill();
            if has_survived {
                assert!(nth > 3, "strace has killed nothing");
                println!("{} cuts at {call}", nth - 1);
                break;
            }
        }
    }
}

#[test]
fn a_full_disk_stops_acknowledgements_and_is_recovered_from_unaided() {
    let mut site = Site::new("5", 20);
    let disk = Disk::under(&site);
    let filler = disk.folder.path("mount/filler");
    site.daemon.start();
    for is_killed_meanwhile in [false, true] {
        site.publish(200);
        site.plant.assert_beliefs(&site.daemon);
        let mut file = std::fs::File::create(&filler).unwrap();
        // Delayed allocation gives a little back at each sync.
        for _ in 0..3 {
            while std::io::Write::write_all(&mut file, &[1; 4096]).is_ok() {}
            file.sync_all().unwrap();
        }
        drop(file);
        // The redo log has a little room of its own.
        eventually("the store to fill", || {
            site.publish(50);
            get(site.daemon.http, "/readyz").filter(|(code, _)| *code == 503)
        });
        assert_eq!(await_unready(&site.daemon), "the store cannot be written\n");
        site.daemon.await_metric("wearwatch_ready 0");
        assert!(site.daemon.metric("wearwatch_store_errors_total") > 0.0);
        assert!(site.daemon.log().contains("No space left on device"));
        site.publish(200);
        if is_killed_meanwhile {
            // Had any of those been acknowledged, it would now be lost.
            site.daemon.kill();
            std::fs::remove_file(&filler).unwrap();
            site.daemon.start();
        } else {
            std::fs::remove_file(&filler).unwrap();
            site.daemon.await_ready();
        }
    }
    site.assert_as_replay();
    site.daemon.kill();
}

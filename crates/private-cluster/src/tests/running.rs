//! Where a cluster can run, who can reach it, and how it ends.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, lchown};
use std::os::unix::process::CommandExt;

use keymesh_host::create_private_dir;
use nix::unistd::{geteuid, getpgid};

use super::*;
use crate::account::Account;

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().mode() & 0o777
}

#[tokio::test]
async fn data_below_closed_parents_survives_restarts_and_moves_to_awkward_paths() {
    let parent = tempfile::tempdir().unwrap();
    let mut data_dir = parent.path().join("a,b");
    create_private_dir(parent.path()).unwrap();
    create_private_dir(&data_dir).unwrap();
    let cluster = PrivateCluster::start(&data_dir.join("postgres")).await.unwrap();
    query(&cluster.url(), "CREATE TABLE kept AS SELECT 'büro' AS name");
    cluster.stop().await.unwrap();

    // The length at which the socket's path has exactly 107 bytes.
    let longest = 107 - parent.path().join("x/postgres/cluster/.s.PGSQL.5432").as_os_str().len() + 1;
    for (name, direct) in [
        (b"it's \"$a\" & b+c%20?#\\".to_vec(), true),
        (vec![b'x'; longest], true),
        (vec![b'x'; longest + 1], false),
        (vec![b'x'; 255], false),
        (b"latin-\xfc".to_vec(), false),
    ] {
        let moved = parent.path().join(OsStr::from_bytes(&name));
        fs::rename(&data_dir, &moved).unwrap();
        data_dir = moved;
        let cluster = PrivateCluster::start(&data_dir.join("postgres")).await.unwrap();
        let url = fs::read_to_string(data_dir.join("postgres/url")).unwrap();
        assert_eq!(url.trim(), cluster.url());
        assert_eq!(!url.contains("host=/proc/"), direct, "{url}");
        let dump = PrivateCluster::client(&data_dir.join("postgres"), "pg_dump").unwrap().output();
        assert!(stdout(dump.unwrap()).contains("büro"));
        cluster.stop().await.unwrap();
        assert_eq!([mode(parent.path()), mode(&data_dir)], [0o700; 2]);
    }
}

#[tokio::test]
async fn only_the_owner_connects_and_a_second_server_is_refused() {
    let directory = tempfile::tempdir().unwrap();
    let cluster = PrivateCluster::start(directory.path()).await.unwrap();
    assert_eq!(query(&cluster.url(), "SHOW listen_addresses"), "");
    for path in ["", "cluster", "cluster/.s.PGSQL.5432"] {
        assert_eq!(mode(&directory.path().join(path)), 0o700, "{path}");
    }
    if geteuid().is_root() {
        let stranger = psql(&cluster.url(), "SELECT 1").uid(54321).gid(54321).output().unwrap();
        assert!(String::from_utf8_lossy(&stranger.stderr).contains("Permission denied"));
    }

    let second = PrivateCluster::start(directory.path()).await.unwrap_err().to_string();
    assert!(second.contains("another keymesh process"), "{second}");
    assert_eq!(query(&cluster.url(), "SELECT current_database()"), "keymesh");
}

#[tokio::test]
async fn stopping_is_clean_and_leaves_no_process_and_no_values_in_the_log() {
    let directory = tempfile::tempdir().unwrap();
    let cluster = PrivateCluster::start(directory.path()).await.unwrap();
    query(&cluster.url(), "CREATE TABLE t (key text PRIMARY KEY); INSERT INTO t VALUES ('s3cret')");
    for failing in ["INSERT INTO t VALUES ('s3cret')", "SELECT 's3cret'::uuid", "s3cret"] {
        assert!(!psql(&cluster.url(), failing).output().unwrap().status.success());
    }
    let main = postmaster(directory.path());
    assert_eq!(getpgid(Some(main)), Ok(main));
    let workers = query(&cluster.url(), "SELECT pid FROM pg_stat_activity");

    cluster.stop().await.unwrap();
    assert!(!is_running(main));
    assert!(!workers.lines().any(|pid| is_running(Pid::from_raw(pid.parse().unwrap()))));
    assert!(!directory.path().join("url").exists());
    let log = fs::read_to_string(directory.path().join("postgres.log")).unwrap();
    assert!(log.contains("database system is shut down") && !log.contains("s3cret"), "{log}");
}

#[tokio::test]
async fn a_failed_start_names_its_cause_and_loses_nothing() {
    let directory = tempfile::tempdir().unwrap();
    let cluster = PrivateCluster::start(directory.path()).await.unwrap();
    query(&cluster.url(), "CREATE TABLE kept AS SELECT 7");
    drop(cluster);
    let data = directory.path().join("cluster/data");
    for (file, content, cause) in [
        ("postgresql.conf", "no_such_setting = 1", "unrecognized configuration parameter"),
        ("PG_VERSION", "11\n", "made by PostgreSQL 11"),
    ] {
        let original = fs::read(data.join(file)).unwrap();
        fs::write(data.join(file), content).unwrap();
        let message = PrivateCluster::start(directory.path()).await.unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
        fs::write(data.join(file), original).unwrap();
    }
    if geteuid().is_root() {
        // As after root has copied a backup into place.
        Account { uid: 0, gid: 0 }.take_over(&data).unwrap();
        lchown(directory.path().join("cluster"), Some(0), Some(0)).unwrap();
    }
    let cluster = PrivateCluster::start(directory.path()).await.unwrap();
    assert_eq!(query(&cluster.url(), "TABLE kept"), "7");
}

#[tokio::test]
async fn a_scratch_cluster_skips_fsync_and_vanishes() {
    let cluster = PrivateCluster::scratch().await.unwrap();
    let url = cluster.url();
    assert_eq!(query(&url, "SHOW fsync"), "off");
    let directory = PathBuf::from(url.split(['=', '&']).nth(1).unwrap()).parent().unwrap().to_owned();
    let main = postmaster(&directory);
    drop(cluster);
    assert!(!is_running(main) && !directory.exists());
}

//! The binary as a shell sees it.
//!
//! This target also makes cargo build the binary for every test run, and the end-to-end tests rely on that.

#![cfg(test)]

use std::process::Command;

/// The exit code, stdout and stderr.
fn keymesh(arguments: &[&str]) -> (i32, String, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_keymesh")).args(arguments).env_clear().output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

#[test]
fn help_and_version_go_to_stdout() {
    let version = format!("keymesh {}\n", env!("CARGO_PKG_VERSION"));
    assert_eq!(keymesh(&["--version"]), (0, version, String::new()));

    let (code, help, stderr) = keymesh(&["--help"]);
    assert_eq!((code, stderr.as_str()), (0, ""));
    for command in ["server", "agent", "domain", "token", "node", "events"] {
        assert!(help.contains(&format!("\n  {command} ")), "{help}");
        assert!(keymesh(&[command, "--help"]).1.contains(&format!("Usage: keymesh {command}")));
    }
}

#[test]
fn completions_and_man_pages_know_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        let (code, script, _) = keymesh(&["completions", shell]);
        assert!(code == 0 && script.contains("rotate-key") && script.contains("metrics-listen"), "{shell}");
    }
    let directory = tempfile::tempdir().unwrap();
    assert_eq!(keymesh(&["man", directory.path().to_str().unwrap()]).0, 0);
    let page = std::fs::read_to_string(directory.path().join("keymesh-agent-up.1")).unwrap();
    assert!(page.contains("KEYMESH_BACKEND") && page.contains("KEYMESH_DATA_DIR"), "{page}");
}

#[test]
fn a_wrong_call_exits_with_2() {
    for arguments in [&[][..], &["serve"], &["server", "--listen", "nowhere"], &["node", "show"]] {
        let (code, stdout, stderr) = keymesh(arguments);
        assert_eq!((code, stdout.as_str()), (2, ""), "{arguments:?}");
        assert!(stderr.contains("--help"), "{stderr}");
    }
}

#[test]
fn a_failure_exits_with_1_and_names_the_next_step() {
    let empty = tempfile::tempdir().unwrap();
    for (family, command, advice) in [("node", "list", "keymesh server"), ("agent", "status", "keymesh agent up")] {
        let (code, stdout, stderr) = keymesh(&[family, command, "--data-dir", empty.path().to_str().unwrap()]);
        assert_eq!((code, stdout.as_str()), (1, ""));
        assert!(stderr.contains(advice), "{stderr}");
    }
}

//! Logs, which go to stderr.

use std::io::{self, IsTerminal, Write};
use std::str::FromStr;

use keymesh_host::{printable, printable_json};
use tracing::Level;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::{Targets, filter_fn};
use tracing_subscriber::fmt::format::debug_fn;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Layer, Registry};

/// The start of every target that is ours.
const OURS: &str = "keymesh";
/// Below this, libraries log headers, frames and query parameters, and with them keys and tokens.
const LIBRARY_CAP: Level = Level::WARN;

/// What to log. No filter lifts the cap on libraries.
#[derive(Debug, Clone)]
pub(crate) struct LogFilter(Targets);

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

pub(crate) fn init(filter: LogFilter, format: LogFormat) -> anyhow::Result<()> {
    let filter = filter_fn(move |metadata| filter.allows(metadata.target(), *metadata.level()));
    let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    // A filter on the layer alone would drop the event that follows each of sqlx's `enabled!` checks.
    Ok(tracing_subscriber::registry().with(lines(format, colour, io::stderr)).with(filter).try_init()?)
}

/// One line for each event, whatever text its fields hold.
fn lines<W: Write + 'static>(
    format: LogFormat,
    colour: bool,
    writer: impl Fn() -> W + Send + Sync + 'static,
) -> Box<dyn Layer<Registry> + Send + Sync> {
    let layer = tracing_subscriber::fmt::layer().log_internal_errors(false);
    let escaped = debug_fn(|line, field, value| match (field.name(), printable(&format!("{value:?}"))) {
        ("message", text) => line.write_str(&text),
        (name, text) => write!(line, "{name}={text}"),
    });
    match format {
        LogFormat::Text => layer.with_writer(writer).with_ansi(colour).fmt_fields(escaped.delimited(" ")).boxed(),
        LogFormat::Json => layer.with_writer(move || PrintableJson(writer())).json().flatten_event(true).boxed(),
    }
}

/// It is given whole lines.
struct PrintableJson<W>(W);

impl<W: Write> Write for PrintableJson<W> {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.0.write_all(printable_json(&String::from_utf8_lossy(line)).as_bytes()).map(|()| line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl LogFilter {
    fn allows(&self, target: &str, level: Level) -> bool {
        // gotatun calls its own shutdown an error, and PostgreSQL warns when a caller hangs up, and anyone can send
        // bad STUN. Real failures reach our own code, which reports them.
        let is_noisy =
            ["gotatun", "sqlx::postgres::notice", "stun_types"].iter().any(|noisy| target.starts_with(noisy));
        let weight = if is_noisy { Level::DEBUG } else { level };
        (target.starts_with(OURS) || level <= LIBRARY_CAP) && self.0.would_enable(target, &weight)
    }
}

impl From<Level> for LogFilter {
    fn from(level: Level) -> Self {
        Self(Targets::new().with_default(level))
    }
}

impl FromStr for LogFilter {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "use off, error, warn, info, debug, trace, or a filter such as info,keymesh_api=debug";
        let level = |text: &str| text.trim().parse::<LevelFilter>().map_err(|_| EXPECTED);
        let mut targets = Targets::new().with_default(Level::INFO);
        for directive in text.split(',').map(str::trim).filter(|directive| !directive.is_empty()) {
            targets = match directive.split_once('=') {
                Some((target, wanted)) => targets.with_target(target.trim().replace('-', "_"), level(wanted)?),
                None if directive.starts_with(OURS) => targets.with_target(directive.replace('-', "_"), Level::TRACE),
                None => targets.with_default(level(directive)?),
            };
        }
        Ok(Self(targets))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn libraries_stay_capped_whatever_the_filter() {
        for (filter, target, level, logged) in [
            ("trace", "keymesh_api::routes", Level::TRACE, true),
            ("trace", "h2::codec", Level::INFO, false),
            ("trace,sqlx=trace", "sqlx::query", Level::DEBUG, false),
            ("trace", "gotatun::device", Level::WARN, true),
            ("error", "gotatun::device", Level::WARN, false),
            ("keymesh-api=debug", "keymesh_api", Level::DEBUG, true),
            ("keymesh_api=debug", "keymesh_agent", Level::DEBUG, false),
            ("keymesh_api=debug", "keymesh_agent", Level::INFO, true),
        ] {
            assert_eq!(filter.parse::<LogFilter>().unwrap().allows(target, level), logged, "{filter} {target}");
        }
    }

    #[test]
    fn text_in_a_field_cannot_forge_a_line_or_steer_a_terminal() {
        let hostile = "x\n2026-01-01T00:00:00Z  INFO forged\u{1b}[2J\u{9b}2J\u{7f}";
        let log = |format| {
            let file = tempfile::NamedTempFile::new().unwrap();
            let writer = file.reopen().unwrap();
            let subscriber =
                tracing_subscriber::registry().with(lines(format, false, move || writer.try_clone().unwrap()));
            tracing::subscriber::with_default(subscriber, || tracing::info!(name = %hostile, "said {hostile}"));
            let text = std::fs::read_to_string(file).unwrap();
            assert!(text.contains("forged") && !text.trim_end().contains(char::is_control), "{text}");
            text
        };
        log(LogFormat::Text);
        let line: serde_json::Value = serde_json::from_str(&log(LogFormat::Json)).unwrap();
        assert_eq!([&line["level"], &line["name"]], ["INFO", hostile]);
    }

    #[test]
    fn a_misspelt_level_is_refused() {
        for bad in ["verbose", "keymesh=loud"] {
            assert!(bad.parse::<LogFilter>().is_err(), "{bad}");
        }
    }
}

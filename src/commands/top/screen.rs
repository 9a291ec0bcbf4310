//! The terminal: taken over, kept drawn, and given back however the command ends.

use std::io::{self, Read, Write, stdin, stdout};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use crossterm::cursor::{Hide, MoveTo, Show};
use crossterm::style::{Attribute, Print, SetAttribute};
use crossterm::terminal::{
    self, Clear, ClearType, DisableLineWrap, EnableLineWrap, EnterAlternateScreen,
    LeaveAlternateScreen,
};
use crossterm::{execute, queue};
use nix::sys::signal::{SigSet, Signal, killpg};
use nix::unistd::getpgrp;
use penstock_control::live::{MIN_WINDOW, Sample};

use super::Sampler;
use super::view::{self, Size, Style};

/// How late a sample may be before the screen says so.
const PATIENCE: Duration = Duration::from_secs(3);
/// For a terminal that does not know its size, such as a serial line.
const USUAL_SIZE: Size = Size { columns: 80, rows: 24 };
const CTRL_C: u8 = 0x03;
const CTRL_Z: u8 = 0x1a;

enum Event {
    Sampled(Box<Result<Sample>>),
    Resized,
    Suspend,
    Quit,
}

/// Each source of events has a thread, so that keys work while control does not answer.
pub fn show(mut sampler: Sampler) -> Result<()> {
    use Signal::*;
    let signals = SigSet::from_iter([SIGWINCH, SIGINT, SIGTERM, SIGHUP, SIGQUIT]);
    signals.thread_block()?;
    let mut screen = Screen::enter()?;
    let ((sender, events), patience) = (sync_channel(1), sampler.interval + PATIENCE);
    listen(&sender, move || {
        Some(if signals.wait() == Ok(SIGWINCH) { Event::Resized } else { Event::Quit })
    });
    listen(&sender, read_key);
    let mut pause = MIN_WINDOW;
    listen(&sender, move || {
        let pause = std::mem::replace(&mut pause, sampler.interval);
        Some(Event::Sampled(Box::new(sampler.sample_after(pause))))
    });

    let (mut sample, mut trouble) = (None, None);
    loop {
        screen.draw(sample.as_ref(), trouble.as_deref())?;
        match events.recv_timeout(patience) {
            Ok(Event::Sampled(result)) => match *result {
                Ok(new) => (sample, trouble) = (Some(new), None),
                Err(error) => trouble = Some(format!("{error:#}")),
            },
            Ok(Event::Resized) => {}
            Ok(Event::Suspend) => {
                drop(screen);
                // The whole job, as the terminal would have stopped it.
                killpg(getpgrp(), SIGTSTP)?;
                screen = Screen::enter()?;
            }
            Ok(Event::Quit) => return Ok(()),
            Err(_) => trouble = Some("control does not answer".to_owned()),
        }
    }
}

fn listen(sender: &SyncSender<Event>, mut next: impl FnMut() -> Option<Event> + Send + 'static) {
    let sender = sender.clone();
    thread::spawn(move || while next().is_none_or(|event| sender.send(event).is_ok()) {});
}

fn read_key() -> Option<Event> {
    let mut key = [0];
    match stdin().read_exact(&mut key).map(|()| key[0]) {
        Ok(b'q' | b'Q' | CTRL_C) | Err(_) => Some(Event::Quit),
        Ok(CTRL_Z) => Some(Event::Suspend),
        Ok(_) => None,
    }
}

/// Dropping it restores the terminal.
struct Screen;

impl Screen {
    fn enter() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        let screen = Self;
        // Without wrapping, a name that the terminal draws wider than we think spoils only its line.
        execute!(stdout(), EnterAlternateScreen, Hide, DisableLineWrap)?;
        Ok(screen)
    }

    fn draw(&mut self, sample: Option<&Sample>, trouble: Option<&str>) -> io::Result<()> {
        let size = terminal::window_size().ok().filter(|size| size.columns > 0 && size.rows > 0);
        let size = size.map_or(USUAL_SIZE, |size| Size {
            columns: size.columns.into(),
            rows: size.rows.into(),
        });
        let (lines, mut frame) = (view::screen(sample, trouble, size), Vec::new());
        for row in 0..size.rows {
            queue!(frame, MoveTo(0, row as u16), Clear(ClearType::UntilNewLine))?;
            if let Some((style, text)) = lines.get(row) {
                let attribute = match style {
                    Style::Plain => Attribute::Reset,
                    Style::Heading => Attribute::Bold,
                    Style::Alarm => Attribute::Reverse,
                    Style::Faint => Attribute::Dim,
                };
                queue!(
                    frame,
                    SetAttribute(attribute),
                    Print(text),
                    SetAttribute(Attribute::Reset)
                )?;
            }
        }
        stdout().write_all(&frame).and_then(|()| stdout().flush())
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = execute!(stdout(), EnableLineWrap, Show, LeaveAlternateScreen);
        let _ = terminal::disable_raw_mode();
    }
}

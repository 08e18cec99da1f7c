//! Changes a script by whole steps and edits, which changes to its bytes would seldom get right.

use crate::script;

const FORMS: &str = include_str!("forms.txt");

/// Gives `None` when libFuzzer is to change the bytes.
pub fn mutate(script: &[u8], seed: u32) -> Option<Vec<u8>> {
    let mut dice = Dice(seed.into());
    let mut steps: Vec<Vec<u8>> = script::steps(script).map(|step| [step.trim_ascii_end(), b"\n"].concat()).collect();
    if dice.below(4) == 0 {
        return None;
    }
    for _ in 0..=dice.below(3) {
        let (at, gap) = (dice.below(steps.len().max(1)), dice.below(steps.len() + 1));
        match dice.below(8) {
            0..=3 => steps.insert(gap, dice.line(|form| form.starts_with('!'))),
            4..=5 => steps.get_mut(at)?.extend(dice.line(|form| !form.starts_with(['!', '=', '#']))),
            6 => steps.insert(gap, steps.get(at)?.clone()),
            _ => drop(steps.drain(at..steps.len().min(at + 1))),
        }
    }
    Some(steps.concat())
}

struct Dice(u64);

impl Dice {
    fn below(&mut self, limit: usize) -> usize {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 33) as usize % limit
    }

    fn pick<'a>(&mut self, choices: impl Iterator<Item = &'a str>) -> &'a str {
        let choices: Vec<&str> = choices.collect();
        choices[self.below(choices.len())]
    }

    fn line(&mut self, is_wanted: fn(&str) -> bool) -> Vec<u8> {
        let form = self.pick(FORMS.lines().filter(|form| !form.is_empty() && is_wanted(form)));
        let words: Vec<String> = form.split(' ').map(|word| self.word(word)).collect();
        (words.join(" ") + "\n").into()
    }

    fn word(&mut self, form: &str) -> String {
        let mut word = self.pick(form.split('|')).to_owned();
        for (name, values) in FORMS.lines().filter_map(|line| line.strip_prefix('=')?.split_once(' ')) {
            word = word.replace(&format!("${name}"), self.pick(values.split(' ')));
        }
        word
    }
}

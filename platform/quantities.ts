import { InvalidError } from '../crypto/errors.ts'

/** The pattern for a duration takes quadratic time on a long run of digits. */
const maxQuantityChars = 100
const quoted = (text: string) => `"${text.slice(0, maxQuantityChars)}"`

const prefixes = ['', 'k', 'm', 'g', 't', 'p']

/** `10MiB`, `10 MB`, `1.5G` or `4096`. A bare prefix is binary, as it is for `dd` and `sort`. */
export function parseSize(text: string): number {
  const match = /^(\d+(?:\.\d+)?)\s*(?:([kmgtp])(i?b|i)?|b|bytes?)?$/.exec(text.trim().toLowerCase())
  const base = match?.[3] === 'b' ? 1000 : 1024
  const bytes = match ? Math.round(Number(match[1]) * base ** prefixes.indexOf(match[2] ?? '')) : Number.NaN
  // There is no part of a byte, so whoever writes 2.048 means thousands.
  if (!Number.isSafeInteger(bytes) || (!match?.[2] && text.includes('.')))
    throw new InvalidError(`${quoted(text)} is not a size. Write it like 4096, 10MiB or 2 GB.`)
  return bytes
}

export function formatSize(bytes: number): string {
  const power = Math.min(5, Math.floor(Math.log2(Math.max(1, bytes)) / 10))
  return power === 0
    ? `${Math.round(bytes)} B`
    : `${(bytes / 1024 ** power).toFixed(1)} ${prefixes[power]?.toUpperCase()}iB`
}

const dayMs = 86_400_000
const units = [
  { ms: 365 * dayMs, short: 'y', spelling: /^(y|years?)$/ },
  { ms: 7 * dayMs, short: 'w', spelling: /^(w|weeks?)$/ },
  { ms: dayMs, short: 'd', spelling: /^(d|days?)$/ },
  { ms: 3_600_000, short: 'h', spelling: /^(h|hrs?|hours?)$/ },
  { ms: 60_000, short: 'm', spelling: /^(m|mins?|minutes?)$/ },
  { ms: 1000, short: 's', spelling: /^(s|secs?|seconds?)$/ },
  { ms: 1, short: 'ms', spelling: /^ms$/ },
]

/** `90s`, `2h`, `1h30m` or `30 days`, in milliseconds. Only 0 needs no unit. */
export function parseDuration(text: string): number {
  const wrong = (advice: string) => new InvalidError(`${quoted(text)} is not a duration. ${advice}`)
  if (text.length > maxQuantityChars) throw wrong('It is too long.')
  // Read as minutes, `--keep 6M` would throw away half a year of versions.
  if (/[\d\s]M(?![a-zA-Z])/.test(text)) throw wrong('Write m for minutes, and 30d for a month.')
  let ms = 0
  const rest = text.toLowerCase().replace(/(\d+(?:\.\d+)?)\s*([a-z]+)/g, (_, amount: string, unit: string) => {
    ms += Number(amount) * (units.find(({ spelling }) => spelling.test(unit))?.ms ?? Number.NaN)
    return ''
  })
  if (text.trim() === '0') return 0
  if (text.trim() === '' || rest.trim() !== '' || !Number.isSafeInteger(Math.round(ms))) {
    throw wrong('Write it like 90s, 2h or 30d.')
  }
  return Math.round(ms)
}

/** Exact, in the largest unit that divides it. */
export function formatDuration(ms: number): string {
  const unit = units.find((candidate) => candidate.short !== 'w' && ms >= candidate.ms && ms % candidate.ms === 0)
  return unit ? `${ms / unit.ms}${unit.short}` : `${ms / 1000}s`
}

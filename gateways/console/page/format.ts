const sizeUnits = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB']

export function sizeText(bytes: number): string {
  let [amount, unit] = [bytes, 0]
  for (; amount >= 1024 && unit < sizeUnits.length - 1; unit++) amount /= 1024
  return `${amount.toFixed(unit === 0 || amount >= 100 ? 0 : 1)}\u00a0${sizeUnits[unit]}`
}

export const counted = (count: number, one: string, many = `${one}s`) =>
  `${count.toLocaleString('en')} ${count === 1 ? one : many}`

const relative = new Intl.RelativeTimeFormat('en', { style: 'long' })
const spans = [
  ['day', 86_400_000],
  ['hour', 3_600_000],
  ['minute', 60_000],
] as const

export function whenText(timeMs: number): string {
  const aheadMs = timeMs - Date.now()
  if (Math.abs(aheadMs) > 31 * 86_400_000) return new Date(timeMs).toLocaleDateString([], { dateStyle: 'medium' })
  const span = spans.find(([, ms]) => Math.abs(aheadMs) >= ms * 0.98)
  if (span) return relative.format(Math.round(aheadMs / span[1]), span[0])
  return aheadMs > 5000 ? 'in under a minute' : 'just now'
}

export const capitalised = (text: string) => text.charAt(0).toUpperCase() + text.slice(1)

/** Controls and the marks that reorder text are spelt out, so that a name cannot pass for another. */
export const visible = (text: string) =>
  text.replace(
    /[\p{Cc}\p{Bidi_Control}]/gu,
    (mark) => `‹U+${mark.charCodeAt(0).toString(16).toUpperCase().padStart(4, '0')}›`,
  )

/** All before a path's last name, with its slash. */
export const parentOf = (path: string) => /^.*\/(?=.)/s.exec(path)?.[0] ?? ''

export const nameOf = (path: string) => path.slice(parentOf(path).length).replace(/\/$/, '')

export const extensionOf = (path: string) => /\.(\w+)$/.exec(path)?.[1]?.toLowerCase() ?? ''

export const shortUser = (user: string) => `${user.slice(0, 11)}…${user.slice(-4)}`

export const collator = new Intl.Collator(undefined, { numeric: true })

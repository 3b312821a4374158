import { formatSize } from '../platform/quantities.ts'

const redrawMs = 100
const maxBarWidth = 24
const minBarWidth = 8
/** Before this, the rate says more about setting up than about the transfer. */
const firstEstimateMs = 1000
let drawn = false

export function clearProgress(): void {
  if (drawn) process.stderr.write('\r\x1b[K')
  drawn = false
}

export interface Progress {
  elapsedMs: number
  bytes: number
  files: number
  totalBytes?: number | undefined
  totalFiles?: number | undefined
}

function roughly(ms: number): string {
  const seconds = Math.ceil(ms / 1000)
  const minutes = Math.floor(seconds / 60)
  if (minutes >= 60) return `${Math.floor(minutes / 60)}h ${minutes % 60}m`
  return minutes > 0 ? `${minutes}m ${seconds % 60}s` : `${seconds}s`
}

/** A line of at most `width` characters. Where they are too few, the bar goes first, and then the least needed figures. */
export function progressLine(verb: string, progress: Progress, width: number): string {
  const { elapsedMs, bytes, files, totalBytes, totalFiles = 0 } = progress
  const [done, total] = totalBytes || totalFiles < 2 ? [bytes, totalBytes] : [files, totalFiles]
  const share = total ? Math.min(1, done / total) : 0
  const percent = total ? `${Math.floor(share * 100)}%` : ''
  const amount = totalBytes ? `${formatSize(bytes)} of ${formatSize(totalBytes)}` : formatSize(bytes)
  const count = totalFiles > 1 ? `${Math.min(files, totalFiles)} of ${totalFiles} files` : ''
  const rate = `${formatSize((bytes * 1000) / elapsedMs)}/s`
  const canEstimate = share > 0 && share < 1 && elapsedMs >= firstEstimateMs
  const left = canEstimate ? `${roughly((elapsedMs * (1 - share)) / share)} left` : ''

  const choices = [
    [percent, amount, count, rate, left],
    [percent, amount, count, left],
    [percent || amount, count, left],
  ].map((parts) => parts.filter(Boolean).join(', '))
  const room = (text: string) => width - `${verb} ${text}`.length
  const figures = choices.find((text) => room(text) >= 0) ?? choices.at(-1) ?? ''
  const barWidth = Math.min(maxBarWidth, room(`[] ${figures}`))
  const bar =
    total && barWidth >= minBarWidth ? `[${'#'.repeat(Math.round(share * barWidth)).padEnd(barWidth, '.')}] ` : ''
  return `${verb} ${bar}${figures}`.slice(0, width)
}

/** Callbacks that draw a bar on standard error. Without a terminal there are none. */
export function progressBar(verb: string): {
  onTotal?(bytes: number | undefined, files?: number): void
  onProgress?(bytes: number): void
  onFile?(): void
} {
  if (!process.stderr.isTTY) return {}
  let startMs = performance.now()
  let drawnAtMs = startMs
  let progress: Omit<Progress, 'elapsedMs'> = { bytes: 0, files: 0 }
  const advance = (count: 'bytes' | 'files', by: number) => {
    progress[count] += by
    const nowMs = performance.now()
    if (nowMs - drawnAtMs < redrawMs) return
    drawnAtMs = nowMs
    const line = progressLine(verb, { ...progress, elapsedMs: nowMs - startMs }, (process.stderr.columns || 80) - 1)
    process.stderr.write(`\r${line}\x1b[K`)
    drawn = true
  }
  return {
    onTotal(totalBytes, totalFiles) {
      progress = { bytes: 0, files: 0, totalBytes, totalFiles }
      startMs = drawnAtMs = performance.now()
    },
    onProgress: (bytes) => advance('bytes', bytes),
    onFile: () => advance('files', 1),
  }
}

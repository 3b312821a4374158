import { formatSize } from '../platform/quantities.ts'

const redrawMs = 100
const barWidth = 24
let drawn = false

export function clearProgress(): void {
  if (drawn) process.stderr.write('\r\x1b[K')
  drawn = false
}

/** Callbacks that draw a bar on standard error. Without a terminal there are none. */
export function progressBar(verb: string): {
  onTotal?(bytes: number | undefined): void
  onProgress?(bytes: number): void
} {
  if (!process.stderr.isTTY) return {}
  const startMs = performance.now()
  let drawnAtMs = startMs
  let total: number | undefined
  let done = 0
  return {
    onTotal(bytes) {
      total = bytes
      done = 0
    },
    onProgress(bytes) {
      done += bytes
      const nowMs = performance.now()
      if (nowMs - drawnAtMs < redrawMs) return
      drawnAtMs = nowMs
      const share = total ? Math.min(1, done / total) : 0
      const bar = total
        ? `[${'#'.repeat(Math.round(share * barWidth)).padEnd(barWidth, '.')}] ${Math.floor(share * 100)}% `
        : ''
      const amount = total ? `${formatSize(done)} of ${formatSize(total)}` : formatSize(done)
      const line = `${verb} ${bar}${amount}, ${formatSize((done * 1000) / (nowMs - startMs))}/s`
      process.stderr.write(`\r${line.slice(0, (process.stderr.columns || 80) - 1)}\x1b[K`)
      drawn = true
    },
  }
}

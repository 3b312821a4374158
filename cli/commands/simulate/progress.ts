import { tell } from '../../output.ts'

const barWidth = 30

/** A bar on a terminal, and elsewhere a line for each quarter of the work. */
export function progressOf(name: string): (done: number) => void {
  const steps = process.stderr.isTTY ? barWidth : 4
  let drawn = -1
  return (done) => {
    const step = Math.floor(done * steps)
    if (step <= drawn) return
    drawn = step
    const percent = `${Math.floor(100 * done)}%`
    if (!process.stderr.isTTY) tell(`${name}: ${percent}`)
    else process.stderr.write(`\r\x1b[K${step < steps ? `${name} [${'#'.repeat(step).padEnd(steps)}] ${percent}` : ''}`)
  }
}

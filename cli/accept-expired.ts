import type { Command } from 'commander'

/** The commands that read, and `recover`, which makes a device to read with. */
const readers = ['get', 'cp', 'ls', 'stat', 'versions', 'log', 'members', 'vault ls', 'peers', 'recover']

let given = false

/** Whether this run has `--accept-expired`. */
export const acceptsExpired = (): boolean => given

/** Adds the flag to those of the reading commands that are loaded. */
export function offerAcceptExpired(program: Command): void {
  const child = (parent: Command | undefined, name: string) => parent?.commands.find((each) => each.name() === name)
  for (const path of readers) {
    path
      .split(' ')
      .reduce(child, program)
      ?.option('--accept-expired', 'read from peers whose certificates have run out, and change nothing')
      .on('option:accept-expired', () => {
        given = true
      })
  }
}

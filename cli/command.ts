import type { Command } from 'commander'

/** Top-level commands by name. Each lives in `commands/NAME.ts`, which is loaded only when it is needed. */
export type CommandTable = Record<string, () => Promise<{ register(program: Command): void }>>

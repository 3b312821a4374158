import type { Command } from 'commander'
import { registerCopyOrMove } from '../copy-or-move.ts'

export const register = (program: Command) => registerCopyOrMove(program, 'cp')

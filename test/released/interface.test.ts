import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { buildProgram } from '../../cli/program.ts'
import { Client } from '../../owner-client/client.ts'
import * as library from '../../owner-client/index.ts'
import { Vault } from '../../owner-client/vault.ts'
import { pin } from './pins.ts'

const internal = ['constructor', 'byId', 'settle']

test('the library keeps every export and method that was released', () => {
  const members = (type) =>
    Object.getOwnPropertyNames(type.prototype)
      .filter((name) => !internal.includes(name))
      .map((name) => `${type.name}.${name}`)
  pin('library', [...Object.keys(library), ...members(Client), ...members(Vault)])
})

test('the commands keep every name, argument and flag that was released', async () => {
  const released = readFileSync(join(import.meta.dirname, 'commands.txt'), 'utf8').split('\n')
  // "takes N" says that N arguments are enough. That stays true of a command that comes to need fewer, while it has a
  // place for each of the N.
  const counts = ({ registeredArguments: all }, path) => {
    const needed = all.filter(({ required }) => required).length
    const lines = Array.from({ length: all.length - needed + 1 }, (_, more) => `${path} takes ${needed + more}`)
    return lines.filter((line, more) => more === 0 || released.includes(line))
  }
  const describe = (command, path) => [
    ...counts(command, path),
    ...command.options.flatMap((option) =>
      [option.short, option.long].filter(Boolean).map((flag) => `${path} ${flag}${option.required ? ' VALUE' : ''}`),
    ),
    ...command
      .createHelp()
      .visibleCommands(command)
      .filter((child) => child.name() !== 'help')
      .flatMap((child) => describe(child, `${path} ${child.name()}`)),
  ]
  pin('commands', describe(await buildProgram(), 'strew'))
})

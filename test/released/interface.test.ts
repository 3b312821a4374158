import { test } from 'node:test'
import { Command } from 'commander'
import { fileCommands } from '../../cli/file-commands.ts'
import { networkCommands } from '../../cli/network-commands.ts'
import { Client } from '../../owner-client/client.ts'
import * as library from '../../owner-client/index.ts'
import { Vault } from '../../owner-client/vault.ts'
import { pin } from './pins.ts'

const internal = ['constructor', 'byId']

test('the library keeps every export and method that was released', () => {
  const members = (type) =>
    Object.getOwnPropertyNames(type.prototype)
      .filter((name) => !internal.includes(name))
      .map((name) => `${type.name}.${name}`)
  pin('library', [...Object.keys(library), ...members(Client), ...members(Vault)])
})

test('the commands keep every name, argument and flag that was released', async () => {
  const program = new Command('strew')
  for (const load of Object.values({ ...fileCommands, ...networkCommands })) (await load()).register(program)
  const describe = (command, path) => [
    `${path} takes ${command.registeredArguments.filter(({ required }) => required).length}`,
    ...command.options.flatMap((option) =>
      [option.short, option.long].filter(Boolean).map((flag) => `${path} ${flag}${option.required ? ' VALUE' : ''}`),
    ),
    ...command
      .createHelp()
      .visibleCommands(command)
      .filter((child) => child.name() !== 'help')
      .flatMap((child) => describe(child, `${path} ${child.name()}`)),
  ]
  pin('commands', describe(program, 'strew'))
})

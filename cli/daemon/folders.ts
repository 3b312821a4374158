import { homedir } from 'node:os'
import { isAbsolute, join, resolve } from 'node:path'

function dataFolder(name: string): string {
  const { XDG_DATA_HOME = '' } = process.env
  return join(isAbsolute(XDG_DATA_HOME) ? XDG_DATA_HOME : join(homedir(), '.local', 'share'), name)
}

export const nodeFolder = (option?: string) => resolve(option || process.env.STREW_NODE || '/var/lib/strew')

export const authorityFolder = (option?: string) =>
  resolve(option || process.env.STREW_AUTHORITY || dataFolder('strew-authority'))

export const devnetFolder = () => resolve(process.env.STREW_DEVNET || dataFolder('strew-devnet'))

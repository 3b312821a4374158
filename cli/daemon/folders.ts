import { resolve } from 'node:path'
import { userDataFolder } from '../../network/user-folders.ts'

export const nodeFolder = (option?: string) => resolve(option || process.env.STREW_NODE || '/var/lib/strew')

export const authorityFolder = (option?: string) =>
  resolve(option || process.env.STREW_AUTHORITY || userDataFolder('strew-authority'))

export const devnetFolder = () => resolve(process.env.STREW_DEVNET || userDataFolder('strew-devnet'))

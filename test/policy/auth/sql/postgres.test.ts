import { testDatabase } from './suite.ts'

testDatabase('postgres')

"""A Modbus device for the conformance suite, whose number is a double in four registers."""

import struct

from harness.modbus import HOLDING, MEASURED, Plc


def words(number):
    return list(struct.unpack(">4H", struct.pack(">d", number)))


class Modbus:
    title = "Modbus"
    number, locked = "/plc/HoldingRegisters/temp", "/plc/InputRegisters/locked"
    absent = "/plc/HoldingRegisters/absent"
    nodes, names = (number, locked), ("plc", "HoldingRegisters", "temp")
    notes = {}

    def __init__(self, _folder):
        self.peer = Plc(["3:0:4", "4:0:4"], values=[(HOLDING, 0, words(21.5)), (MEASURED, 0, words(1))])
        self.kill, self.start = self.peer.kill, self.peer.start

    def settings(self):
        return self.peer.settings(map="name,table,address,type\ntemp,hr,0,float64\nlocked,ir,0,float64\n")

    def get(self):
        return struct.unpack(">d", struct.pack(">4H", *self.peer.get(HOLDING, 0, 4)))[0]

    def put(self, value):
        self.peer.put(HOLDING, 0, words(value))

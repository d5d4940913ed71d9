"""For a Python with CERN ROOT: what ROOT reads in each file, as JSON. Trees are read entry by entry."""

import hashlib
import json
import sys

import numpy as np
import ROOT

ROOT.gROOT.SetBatch(True)
ROOT.gInterpreter.Declare(
    """
    // The bytes of one branch's values, as ROOT's own leaves hold them after each GetEntry.
    std::vector<unsigned char> branch_bytes(TTree* tree, const char* name) {
        std::vector<unsigned char> bytes;
        TLeaf* leaf = tree->GetLeaf(name);
        for (Long64_t entry = 0; entry < tree->GetEntries(); ++entry) {
            if (leaf->GetBranch()->GetEntry(entry) < 0) throw std::runtime_error(name);
            auto start = static_cast<unsigned char*>(leaf->GetValuePointer());
            size_t size = leaf->IsA() == TLeafC::Class() ? strlen(reinterpret_cast<char*>(start)) + 1
                                                         : leaf->GetLen() * leaf->GetLenType();
            bytes.insert(bytes.end(), start, start + size);
        }
        return bytes;
    }
    """
)


def digest(tree, name):
    values = ROOT.branch_bytes(tree, name)
    return hashlib.sha256(np.asarray(values).tobytes() if len(values) else b"").hexdigest()


def describe(item):
    if item.InheritsFrom("TTree"):
        return {branch.GetName(): digest(item, branch.GetName()) for branch in item.GetListOfBranches()}
    if item.InheritsFrom("TObjString"):
        return str(item.GetString())
    item.Draw()
    if item.InheritsFrom("TGraphErrors"):
        return [list(values) for values in (item.GetX(), item.GetY(), item.GetEX(), item.GetEY())]
    if item.InheritsFrom("TH2"):
        rows = range(1, item.GetNbinsY() + 1)
        return [item.Integral(1, item.GetNbinsX(), row, row) for row in rows]
    cells = range(item.GetNcells())
    return [[item.GetBinContent(cell) for cell in cells], [item.GetBinError(cell) for cell in cells]]


def walk(folder, prefix=""):
    for key in folder.GetListOfKeys():
        item = key.ReadObj()
        if item.InheritsFrom("TDirectory"):
            yield from walk(item, f"{prefix}{key.GetName()}/")
        else:
            yield prefix + key.GetName(), describe(item)


if __name__ == "__main__":
    contents = {}
    for path in sys.argv[1:]:
        with ROOT.TFile.Open(path) as file:
            contents[path] = dict(walk(file))
    json.dump(contents, sys.stdout)
